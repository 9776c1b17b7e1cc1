"""A user's start values, read in the constrained space."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from pytensor.graph import Variable

from blackjax_asvgd._basics import wrap_keys
from blackjax_asvgd._frontends.pymc.density import FlatModel
from blackjax_asvgd._frontends.pymc.graphs import Function
from blackjax_asvgd._frontends.start_values import for_each_draw, start_rows
from blackjax_asvgd._frontends.vector import Shape

GIVEN = ""  # no variable's name


class Source(NamedTuple):
    """The variable of a result that has a free one in another form."""

    name: str
    graph: Variable
    undo: Callable[[Variable], Variable]  # given variables that need no source


def read_starts(
    rng: np.random.Generator, flat: FlatModel, values: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Variables without a value start within 1 of PyMC's initial point, as in PyMC."""
    model = flat.model
    # So that an earlier result can be passed whole.
    derived = {variable.name for variable in (*model.deterministics, *flat.later)}
    # PyMC's own points have the transformed values too, or only those.
    renamed = {value.name: name for name, (value, _) in flat.inputs.items()}
    free = {renamed[n] for n in values if n in renamed and renamed[n] not in values}
    values = {renamed.get(n, n): values[n] for n in values if n not in derived} | {
        name: values[name] for name in flat.start if name in values
    }
    constrain = flat.function({name: model[name] for name in flat.start})
    found = jax.eval_shape(constrain, flat.start)
    shapes = {n: (flat.start if n in free else found)[n].shape for n in flat.start}
    # In the model's order, since bounds may depend on earlier variables.
    inverses = {
        name: inverse_of(flat, name, shapes[name])
        for name in flat.start
        if name in values and name not in free
    }

    def unconstrain(key: Array, given: dict[str, Array]) -> Array:
        keys = jax.random.split(wrap_keys(key), len(flat.start))
        point = {
            name: value + jax.random.uniform(k, value.shape, minval=-1)
            for k, (name, value) in zip(keys, flat.start.items(), strict=True)
        }
        point |= {name: given[name] for name in free}
        for name, inverse in inverses.items():
            point |= inverse(point | {GIVEN: given[name]})
        return flat.ravel(point)

    return start_rows(rng, values, shapes, flat.labels, unconstrain)


def positions_of(
    flat: FlatModel, sources: Mapping[str, Source], draws: Mapping[str, np.ndarray]
) -> np.ndarray:
    names = sorted(flat.start, key=sources.__contains__)
    own = {n: sources.get(n, Source(n, flat.model[n], lambda x: x)) for n in names}
    graphs = flat.function({source.name: source.graph for source in own.values()})
    shapes = {n: x.shape for n, x in jax.eval_shape(graphs, flat.start).items()}
    inverses = {n: inverse_of(flat, n, shapes[own[n].name], own[n]) for n in names}

    def unconstrain(_: Array, given: dict[str, Array]) -> Array:
        point = dict(flat.start)
        for name, inverse in inverses.items():
            point |= inverse(point | {GIVEN: given[own[name].name]})
        return flat.ravel(point)

    return for_each_draw(unconstrain, draws, shapes)


def inverse_of(
    flat: FlatModel, name: str, shape: Shape, source: Source | None = None
) -> Function:
    """From its value as ``GIVEN``, and the others' transformed ones, to its own."""
    variable, transform = flat.model[name], flat.transforms[name]
    given = (source.graph if source else variable).type()
    free = source.undo(given) if source else given
    if transform is not None:
        free = transform.forward(free, *variable.owner.inputs)
    return flat.function({name: free}, {GIVEN: (given, shape)})
