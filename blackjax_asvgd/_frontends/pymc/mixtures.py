"""The components of priors that are mixtures."""

import jax.numpy as jnp
import pymc as pm
import pytensor.tensor as pt
from jax import Array
from pymc.distributions.distribution import support_point
from pytensor.graph import Variable

from blackjax_asvgd._frontends.pymc.density import FlatModel
from blackjax_asvgd._frontends.pymc.starts import GIVEN, inverse_of
from blackjax_asvgd._frontends.spikes import MAX_COMPONENTS


def mixtures_of(flat: FlatModel) -> list[Variable]:
    return [v for v in flat.variables if isinstance(v.owner.op, pm.Mixture)]


def component_means(flat: FlatModel, row: Array) -> Array:
    """Row k is for the k-th part of each mixture."""
    values = flat.unravel(row)
    means = flat.function({str(v.name): _means(v) for v in mixtures_of(flat)})(values)
    rows = []
    for k in range(min(max(map(len, means.values())), MAX_COMPONENTS)):
        point = dict(values)
        for name, each in means.items():
            mean = each[k % len(each)]
            point |= inverse_of(flat, name, mean.shape)(values | {GIVEN: mean})
        rows.append(flat.ravel(point))
    return jnp.stack(rows)


def _means(mixture: Variable) -> Variable:
    """Along a first axis. PyMC takes a list of parts, or one with an axis for them."""
    _, _, *parts = mixture.owner.inputs
    means = [support_point(part) for part in parts]
    if len(parts) > 1:
        return pt.stack(means)
    return pt.moveaxis(means[0], -1 - mixture.owner.op.ndim_supp, 0)
