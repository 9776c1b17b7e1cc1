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

GIVEN = ""  # no variable's name


def read_starts(
    rng: np.random.Generator, flat: FlatModel, values: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Variables without a value start within 1 of PyMC's initial point, as in PyMC."""
    model = flat.model
    # So that an earlier result can be passed whole.
    derived = {variable.name for variable in model.deterministics}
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


def inverse_of(flat: FlatModel, name: str, shape: Shape) -> Function:
    """From its value as ``GIVEN``, and the others' transformed ones, to its own."""
    variable, transform = flat.model[name], flat.transforms[name]
    given = free = variable.type()
    if transform is not None:
        free = transform.forward(given, *variable.owner.inputs)
    return flat.function({name: free}, {GIVEN: (given, shape)})
