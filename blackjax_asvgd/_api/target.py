"""A model as a log density for any sampler, and the way from its draws to ArviZ."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._api.fit import Fit
from blackjax_asvgd._api.options import Options, read_settings
from blackjax_asvgd._api.warning import warn_of, warn_of_verdict
from blackjax_asvgd._basics import check_distinct, naming_missing_internals
from blackjax_asvgd._devices import is_tracing, own_context
from blackjax_asvgd._frontends import (
    NamedDensity,
    Problem,
    keeps_pointwise,
    open_model,
    room_for_a_draw,
)
from blackjax_asvgd._recipe import EXTERNAL
from blackjax_asvgd._result import Result

_USUAL_DRAWS = 1024  # that the deterministic sites must fit in memory for


def from_model(
    model: Any,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
) -> "ModelTarget":
    """Read a NumPyro, PyMC or Bambi model, for a BlackJAX sampler to work on.

    The model is read as :func:`sample` reads it, but keeps its own parameterisation,
    and a subsampled plate gets all its rows. Under ``jax.vmap`` or ``jax.jit`` a
    NumPyro model's arguments may be traced, to fit many data sets at once.

    Parameters
    ----------
    model, model_args, model_kwargs
        A NumPyro model and its arguments, or a ``pymc.Model`` or ``bambi.Model`` alone.

    Returns
    -------
    An object with ``logdensity_fn``, ``initial_position`` and ``to_inference_data``.

    Examples
    --------
    >>> import numpyro, numpyro.distributions as dist
    >>> def model():
    ...     numpyro.sample("scale", dist.LogNormal(0, 1))
    >>> target = from_model(model)
    >>> print(target.initial_position["scale"])  # the log of the scale
    0.0
    >>> print(jax.grad(target.logdensity_fn)({"scale": 2.0})["scale"].round(3))
    -2.0
    """
    is_traced = is_tracing()
    context = naming_missing_internals() if is_traced else own_context()
    with context, open_model(model, model_args, model_kwargs) as reader:
        density, problem = NamedDensity(reader), None
        start = density.plain_start() if is_traced else density.finite_start()
        if not is_traced:
            # All of it now, since the user may go on to change the model's data.
            problem = reader.problem(_USUAL_DRAWS, True, True)
            warn_of(problem.notes, stacklevel=2)
    return ModelTarget(density, density.unravel(start), problem)


class ModelTarget:
    """What :func:`from_model` returns.

    Attributes
    ----------
    logdensity_fn
        The log density of one position, with the Jacobians of the transforms.
    initial_position
        A position at which that is finite: a dict from the names of the latent sites
        to their unconstrained values.
    """

    def __init__(
        self, density: NamedDensity, position: Any, problem: Problem | None
    ) -> None:
        self._density, self._problem = density, problem
        self.logdensity_fn: Callable[[Any], Array] = density.logdensity
        self.initial_position: dict[str, Array] = position

    def to_inference_data(
        self,
        rng_key: Array | int,
        particles: Any,
        check: bool = True,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        log_likelihood: bool | None = None,
    ) -> Result:
        """Any sampler's particles or draws as an ArviZ result, like ``sample``'s.

        Parameters
        ----------
        rng_key
            A JAX key or an integer, for the check and for any discrete sites.
        particles
            Like ``initial_position``, with a leading axis of draws, or with axes of
            chains and of draws. They are returned as they are, but constrained.
        check
            Whether to compare them with exact HMC moves that start from them, which
            takes 20,000 gradients or more. Without that the verdict is "unchecked".
        dims, coords, log_likelihood
            As for :func:`sample`.

        Warns
        -----
        ConvergenceWarning
            If the check finds that they may not be the posterior.
        """
        with own_context():
            if self._problem is None:
                raise TypeError(
                    "This model was read under `jax.jit` or `jax.vmap`. For a result, "
                    "call `from_model` again outside them, with one data set."
                )
            rows = self._density.rows_of(particles)
            check_distinct(np.concatenate(rows))
            options: Options = {"dims": dims, "coords": coords, "progress_bar": False}
            settings, count = read_settings(rng_key, options), rows[..., 0].size
            settings = replace(
                settings,
                method=EXTERNAL,
                num_particles=-(-count // settings.num_chains),
                reparameterize=bool(check),
            )
            problem = _with_room(self._problem, count, log_likelihood)
            with jax.enable_x64(self._density.is_x64):
                fit = Fit(problem, settings, options)
                result = fit.result(fit.adopt(rows, check))
        warn_of([*problem.pointwise_notes, *fit.notes], stacklevel=2)
        warn_of_verdict(result, stacklevel=2)
        return result


def _with_room(problem: Problem, num_draws: int, wanted: bool | None) -> Problem:
    """With the pointwise log-likelihood only if it is wanted for so many draws."""
    notes = [] if wanted is False else [*problem.pointwise_notes]
    terms = problem.pointwise.shapes.values() if problem.pointwise else ()
    room = room_for_a_draw(num_draws, problem.target.centre.dtype)
    is_kept = keeps_pointwise(wanted, sum(term.size for term in terms), room, notes)
    pointwise = problem.pointwise if is_kept else None
    return replace(problem, pointwise=pointwise, pointwise_notes=notes)
