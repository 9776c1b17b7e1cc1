"""Sampling a model's location-scale variables at any centredness."""

import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from jax import Array
from pytensor.graph.traversal import ancestors

from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.pymc import families
from blackjax_asvgd._frontends.pymc.density import FlatModel
from blackjax_asvgd._frontends.pymc.graphs import Function
from blackjax_asvgd._run import Hierarchy, Placed, uncentre


def read_hierarchy(flat: FlatModel, example: np.ndarray) -> Hierarchy | None:
    priors, free = {}, set(flat.model.free_RVs)
    for variable in flat.model.free_RVs:
        prior = families.loc_and_log_scale(variable)
        transform = flat.transforms[variable.name]
        if prior is not None and families.has_default_transform(variable, transform):
            loc, log_scale = map(pt.as_tensor, prior)
            if not free.isdisjoint(ancestors([loc, log_scale])):
                graphs = {"loc": loc, "log_scale": log_scale}
                priors[variable.name] = flat.function(graphs)
    if not priors:
        return None
    program = Program(lambda z, c: _place(flat, priors, z, c), example, example)
    members = np.array([name in priors for name in flat.labels])
    return Hierarchy(members, program) if program.is_reversible else None


def _place(
    flat: FlatModel, priors: dict[str, Function], z: Array, centredness: Array
) -> Placed:
    """Parents come first, since they may be non-centred too."""
    values, parts = flat.unravel(z), []
    for name, span in flat.spans.items():
        zeros = jnp.zeros_like(z[span])
        placed = Placed(z[span], zeros, zeros)
        if name in priors:
            prior, c = (
                priors[name](values),
                centredness[span].reshape(values[name].shape),
            )
            loc, log_scale, _ = jnp.broadcast_arrays(
                prior["loc"], prior["log_scale"], c
            )
            values[name] = uncentre(values[name], c, loc, log_scale)
            placed = Placed(values[name], loc, log_scale)
        parts.append([array.ravel() for array in placed])
    return Placed.joined(parts, z.dtype)
