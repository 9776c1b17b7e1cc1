"""What a distribution is made of."""

from typing import Any

import jax
import numpyro.distributions as dist
from numpyro.distributions import discrete

_ATOMIC = (
    dist.Delta,
    discrete.ZeroInflatedProbs,
    getattr(dist, "HurdleProbs", dist.Delta),
)


def has_improper_part(distribution: Any) -> bool:
    """Such as a flat base, or a flat component of a mixture."""

    def is_flat(node: Any) -> bool:
        return isinstance(node, dist.ImproperUniform)

    return any(map(is_flat, jax.tree.leaves(distribution, is_leaf=is_flat)))


def has_point_mass(distribution: Any) -> bool:
    """Whether it is, or is built on, one that gives a single value a probability."""
    parts = jax.tree.leaves(distribution, is_leaf=lambda d: isinstance(d, _ATOMIC))
    return any(isinstance(part, _ATOMIC) for part in parts)


def unwrapped(distribution: Any) -> Any:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution
