"""The distributions that are location-scale families in unconstrained space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import discrete
from numpyro.distributions.transforms import AffineTransform

_Reader = Callable[[Any], tuple[Any, Any]]
_ATOMIC = (
    dist.Delta,
    discrete.ZeroInflatedProbs,
    getattr(dist, "HurdleProbs", dist.Delta),
)


def _plain(d: Any) -> tuple[Any, Any]:
    return d.loc, jnp.log(d.scale)


def _by_marginals(d: Any) -> tuple[Any, Any]:
    return d.loc, jnp.log(jnp.sum(d.scale_tril**2, axis=-1)) / 2


def _one_scale_for_the_event(d: Any) -> tuple[Any, Any]:
    return 0.0, jnp.log(d.scale).reshape(jnp.shape(d.scale) + (1,) * d.event_dim)


def _affine(d: Any) -> tuple[Any, Any]:
    loc, log_scale = loc_and_log_scale(d.base_dist)
    for transform in d.transforms:
        loc, log_scale = transform(loc), log_scale + jnp.log(jnp.abs(transform.scale))
    return loc, log_scale


_READERS: dict[type, _Reader] = {
    **dict.fromkeys([dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace], _plain),
    **dict.fromkeys([dist.Logistic, dist.Gumbel, dist.SoftLaplace], _plain),
    dist.LogNormal: _plain,
    dist.MultivariateNormal: _by_marginals,
    dist.MultivariateStudentT: _by_marginals,
    dist.GaussianRandomWalk: _one_scale_for_the_event,
    dist.ZeroSumNormal: _one_scale_for_the_event,
    # The scale of a positive variable is the location of its log.
    dist.HalfNormal: lambda d: (jnp.log(d.scale), 0.0),
    dist.HalfCauchy: lambda d: (jnp.log(d.scale), 0.0),
    dist.Exponential: lambda d: (-jnp.log(d.rate), 0.0),
    dist.Gamma: lambda d: (-jnp.log(d.rate), 0.0),
    dist.InverseGamma: lambda d: (jnp.log(d.rate), 0.0),
}


def is_location_scale(distribution: Any) -> bool:
    return _reader(unwrapped(distribution)) is not None


def has_improper_part(distribution: Any) -> bool:
    """Such as a flat base, or a flat component of a mixture."""

    def is_flat(node: Any) -> bool:
        return isinstance(node, dist.ImproperUniform)

    return any(map(is_flat, jax.tree.leaves(distribution, is_leaf=is_flat)))


def has_point_mass(distribution: Any) -> bool:
    """Whether it is, or is built on, one that gives a single value a probability."""
    parts = jax.tree.leaves(distribution, is_leaf=lambda d: isinstance(d, _ATOMIC))
    return any(isinstance(part, _ATOMIC) for part in parts)


def loc_and_log_scale(distribution: Any) -> tuple[Any, Any]:
    """Both broadcast against the unconstrained value."""
    inner = unwrapped(distribution)
    reader = _reader(inner)
    assert reader is not None
    return reader(inner)


def _reader(d: Any) -> _Reader | None:
    if type(d) is not dist.TransformedDistribution:
        return _READERS.get(type(d))
    is_affine = all(type(transform) is AffineTransform for transform in d.transforms)
    return _affine if is_affine and _reader(unwrapped(d.base_dist)) is _plain else None


def unwrapped(distribution: Any) -> Any:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution
