"""SVGD's direction phi for the adaptive kernel, in white coordinates.

The kernel is a sum over a few vector fields f, as k(x, y) = sum_f w_f f(x) f(y)'. Each
field pushes the cloud by as much as the cloud violates Stein's identity for it:

    phi(z) = sum_f w_f f(z) mean(f . g + div f),

where g is the gradient of the log density. With few fields for each particle, the cloud
comes to rest without fitting its own noise. The weights make all about equally stiff.
"""

import jax.numpy as jnp
from jax import Array

from blackjax_asvgd._algorithm import Coordinatewise, Directions
from blackjax_asvgd._fitting import Whitening, along_both, overlaps_of, unit_axes

_SHAPE_WEIGHT, _FUNNEL_WEIGHT = 0.6, 0.3
_NEARLY_NORMAL = 0.01  # a misfit


def rank_for(cloud: Array) -> int:
    """Of the whitening: dense, given 2 particles for each dimension, or diagonal."""
    count, dimension = cloud.shape
    return dimension if count >= 2 * dimension else 0


def white_force(z: Array, g: Array, whitening: Whitening, misfits: Array) -> Array:
    """For a centred N x d cloud z. With too few particles it fits no correlation."""
    force = g.mean(axis=0) + _SHAPE_WEIGHT * _marginal_shapes(z, g, whitening)
    if rank_for(z) == 0:
        return force
    return force + _covariance(z, g) + _FUNNEL_WEIGHT * _funnels(z, g, misfits)


def _marginal_shapes(z: Array, g: Array, whitening: Whitening) -> Array:
    """The coordinatewise kernel, along the target's coordinates and the white ones."""
    lines = Directions(lambda x: x)
    if len(whitening.stretch):
        axes = unit_axes(whitening)
        lines = Directions(lambda x: along_both(axes, x), 1 / overlaps_of(axes))
    lines = lines._replace(scales=jnp.maximum(lines.project(z).std(axis=0), 1))
    return Coordinatewise(lines).bind(z, None)(z).stein(g) / len(z)


def _covariance(z: Array, g: Array) -> Array:
    """The bilinear kernel's fields, less its rotations.

    A nearly normal target hardly resists those, so they would never come to rest.
    """
    violations = g.T @ z / len(z) + jnp.eye(z.shape[1], dtype=z.dtype)
    return z @ (violations + violations.T) / 2


def _funnels(z: Array, g: Array, misfits: Array) -> Array:
    """Fields that widen coordinate i by an odd or an even function of another one, k.

    A coordinate that sets others' widths has a large misfit, so that is k's weight.
    """
    count, dimension = z.shape
    weights = misfits / (misfits.max() + _NEARLY_NORMAL)
    weights *= 1 - jnp.eye(dimension, dtype=z.dtype)  # (i, k)
    even = 3 * jnp.sqrt(4 + z**2)  # a square near 0, with gentler tails
    widening = jnp.zeros_like(z)
    for feature in (z, even - even.mean(axis=0)):
        violations = (g * z + 1).T @ feature / count
        widening += feature @ (weights * violations).T
    return z * widening
