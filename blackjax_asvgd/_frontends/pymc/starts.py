"""A user's start values, read in the constrained space."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._basics import wrap_keys
from blackjax_asvgd._frontends.pymc.density import FlatModel
from blackjax_asvgd._frontends.pymc.graphs import Function
from blackjax_asvgd._frontends.start_values import start_rows
from blackjax_asvgd._frontends.vector import Shape

_GIVEN = ""  # no variable's name


def read_starts(
    rng: np.random.Generator, flat: FlatModel, values: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Variables without a value start within 1 of PyMC's initial point, as in PyMC."""
    model = flat.model
    # So that an earlier result can be passed whole.
    derived = {variable.name for variable in model.deterministics}
    values = {name: values[name] for name in values if name not in derived}
    constrain = flat.function({name: model[name] for name in flat.start})
    shapes = {n: x.shape for n, x in jax.eval_shape(constrain, flat.start).items()}
    inverses = {n: _inverse(flat, n, shapes[n]) for n in shapes if n in values}

    def unconstrain(key: Array, given: dict[str, Array]) -> Array:
        keys = jax.random.split(wrap_keys(key), len(flat.start))
        point = {
            name: value + jax.random.uniform(k, value.shape, minval=-1)
            for k, (name, value) in zip(keys, flat.start.items(), strict=True)
        }
        for name, inverse in inverses.items():  # bounds may depend on earlier ones
            point |= inverse(point | {_GIVEN: given[name]})
        return flat.ravel(point)

    return start_rows(rng, values, shapes, flat.labels, unconstrain)


def _inverse(flat: FlatModel, name: str, shape: Shape) -> Function:
    variable, transform = flat.model[name], flat.transforms[name]
    given = free = variable.type()
    if transform is not None:
        free = transform.forward(given, *variable.owner.inputs)
    return flat.function({name: free}, {_GIVEN: (given, shape)})
