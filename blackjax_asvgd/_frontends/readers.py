"""Choosing the front end for a model."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import jax
import numpy as np

from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.numpyro.reader import ModelReader
from blackjax_asvgd._frontends.problem import AxisNames, Problem
from blackjax_asvgd._frontends.vector import Shape, Vector


class Reader(Protocol):
    """It reads the density at once, and the rest when the size of the run is known."""

    density: Program
    centre: np.ndarray
    precision_advice: str

    @property
    def flat(self) -> Vector: ...

    def starts(
        self,
        rng: np.random.Generator,
        strategy: Callable[..., Any] | None,
        values: Mapping[str, Any] | None,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """``Target.given_points`` and ``Target.given_cloud``."""

    def site_values(self) -> Program:
        """``Target.outputs``, where there is no problem since the model is traced."""

    def problem(
        self, num_draws: int, log_likelihood: bool | None, var_names: Any = None
    ) -> Problem: ...

    def positions_of(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Rows for a result's pooled draws. One on a support's edge is not finite."""

    def log_prior(
        self, draws: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], AxisNames]:
        """By latent site. Also any names of their axes that a result need not have."""

    def by_rows(self, site: str, shape: Shape) -> tuple[Program, Program]:
        """For an observed site whose terms, of that shape, have a weight each.

        That is the density, and from the weights and a position, the plain terms.
        """


def is_built_on_pymc(model: Any) -> bool:
    return _is_model_of("bambi", model) or _is_model_of("pymc", model)


@contextlib.contextmanager
def open_model(model: Any, args: Any, kwargs: Any) -> Iterator[Reader]:
    """The run belongs inside, where JAX has the precision that the model needs."""
    if model is None and "pymc" in sys.modules:
        model = sys.modules["pymc"].Model.get_context(error_if_none=False)
    if not is_built_on_pymc(model):
        yield ModelReader(model, args, kwargs)
        return
    if kwargs or not isinstance(args, tuple | list) or args:
        raise TypeError(
            "A PyMC or Bambi model holds its own data, so it takes no `model_args` or "
            "`model_kwargs`. Leave them out, and change its data with `pm.set_data`."
        )
    # These need the optional extra.
    from blackjax_asvgd._frontends.pymc.formulas import read_bambi
    from blackjax_asvgd._frontends.pymc.reader import PymcReader

    with jax.enable_x64():  # for this thread alone
        yield read_bambi(model) if _is_model_of("bambi", model) else PymcReader(model)


def _is_model_of(library: str, model: Any) -> bool:
    """Told without importing the library, which is slow and may be missing."""
    return any(
        kind.__module__.startswith(f"{library}.") and kind.__name__.endswith("Model")
        for kind in type(model).__mro__
    )
