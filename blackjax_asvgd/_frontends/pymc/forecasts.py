"""Discrete variables that no data depends on, such as missing counts.

Their densities add up to 1 whatever the other variables are. So they have no part in
the fit, and PyMC draws them afterwards, given each draw of the others.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pymc as pm
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from blackjax_asvgd._frontends.pymc.graphs import (
    with_the_data_fixed,
    without_a_compiler,
)
from blackjax_asvgd._frontends.pymc.priors import Point, is_normalised


def drawn_later(model: pm.Model, point: Point) -> list[Variable]:
    """With the free variables that depend on them. Other discrete ones are refused."""
    seeds = [v for v in model.free_RVs if not v.type.dtype.startswith("float")]
    later = [v for v in model.free_RVs if depends_on(v, seeds)]
    informants = [*model.observed_RVs, *model.potentials]
    informants += [v for v in later if not is_normalised(v, model, point)]
    # The missing entries of a multivariate variable share a node with its data.
    informed = {v.owner for v in ancestors(informants)}
    for variable in seeds:
        if variable.owner in informed:
            raise ValueError(
                f"The variable {variable.name!r} is discrete, so it has no gradient, "
                "and the data or a potential depends on it. Sum it out with "
                "`pm.Mixture` or `pymc_extras.marginalize` (`pip install "
                "pymc-extras`), or use `pm.sample`."
            )
    if seeds and len(later) == len(model.free_RVs):
        raise ValueError(
            f"The variable {seeds[0].name!r} is discrete, and there is no continuous "
            "one to fit before it is drawn. Draw from this model with `pm.draw`."
        )
    return later


def depends_on(graph: Variable, variables: Collection[Variable]) -> bool:
    return bool(variables) and not {*variables}.isdisjoint(ancestors([graph]))


class Forecasts:
    """Graphs that depend on those variables, with the model's data as it is now."""

    def __init__(
        self, model: pm.Model, graphs: Mapping[str, Variable], given: list[Variable]
    ) -> None:
        known = {v: model.rvs_to_values[v] for v in (*given, *model.observed_RVs)}
        outputs = replace_rvs_by_values(
            [*graphs.values()],
            rvs_to_values=known,
            rvs_to_transforms=model.rvs_to_transforms,
        )
        self._graphs = dict(zip(graphs, with_the_data_fixed(outputs), strict=True))
        self._inputs = {str(v.name): known[v] for v in given}

    @without_a_compiler()
    def draw(
        self, rng: np.random.Generator, values: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """For the transformed values of the others, with a draw axis first."""
        inputs, outputs = [*self._inputs.values()], [*self._graphs.values()]
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        seed = int(rng.integers(2**31))
        fn = pm.compile(inputs, outputs, seed, "FAST_COMPILE", **options)
        draws = map(fn, *(values[name] for name in self._inputs))
        columns = map(np.stack, zip(*draws, strict=True))
        return dict(zip(self._graphs, columns, strict=True))
