"""Sampling a model's location-scale variables at any centredness."""

import contextlib
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from jax import Array
from pytensor.graph.traversal import ancestors

from blackjax_asvgd._frontends.hierarchy import readable_hierarchy
from blackjax_asvgd._frontends.pymc import families
from blackjax_asvgd._frontends.pymc.density import FlatModel
from blackjax_asvgd._frontends.pymc.graphs import Function
from blackjax_asvgd._run import Hierarchy, Placed, uncentre


def read_hierarchy(flat: FlatModel, example: np.ndarray) -> Hierarchy | None:
    priors, free = {}, set(flat.model.free_RVs)
    for variable in flat.model.free_RVs:
        with contextlib.suppress(Exception):  # see `readable_hierarchy`
            prior = families.loc_and_log_scale(variable)
            transform = flat.transforms[variable.name]
            if prior is None or not families.has_default_transform(variable, transform):
                continue
            loc, log_scale = map(pt.as_tensor, prior)
            if not free.isdisjoint(ancestors([loc, log_scale])):
                graphs = {"loc": loc, "log_scale": log_scale}
                priors[variable.name] = flat.function(graphs)
    return readable_hierarchy(partial(_place, flat, priors), [*priors], flat, example)


def _place(
    flat: FlatModel,
    priors: dict[str, Function],
    names: list[str],
    z: Array,
    centredness: Array,
) -> Placed:
    """Parents come first, since they may be non-centred too."""
    values, parts = flat.unravel(z), []
    for name, span in flat.spans.items():
        zeros = jnp.zeros_like(z[span])
        placed = Placed(z[span], zeros, zeros)
        if name in names:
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
