"""SVGD's direction phi for the adaptive kernel, in white coordinates.

The kernel is a sum over a few vector fields f, as k(x, y) = sum_f w_f f(x) f(y)'. Each
field pushes the cloud by as much as the cloud violates Stein's identity for it:

    phi(z) = sum_f w_f f(z) mean(f . g + div f),

where g is the gradient of the log density. With few fields for each particle, the cloud
comes to rest without fitting its own noise. The weights make all about equally stiff.
"""

import jax
import jax.numpy as jnp
from jax import Array

from blackjax_asvgd._algorithm import Coordinatewise, Directions
from blackjax_asvgd._fitting import Whitening, along_both, overlaps_of, unit_axes

_SHAPE_WEIGHT, _FUNNEL_WEIGHT = 0.6, 0.3
_NEARLY_NORMAL = 0.01  # a misfit, or a squared log of a stretch
# With few particles, only so many coordinates and axes get fields that move all the
# others. Each costs O(N d).
_LEADING = 8


def rank_for(cloud: Array) -> int:
    """Of the whitening: dense, given 2 particles for each dimension, or else low."""
    count, dimension = cloud.shape
    return dimension if count >= 2 * dimension else min(_LEADING, count // 4)


def white_force(z: Array, g: Array, whitening: Whitening, misfits: Array) -> Array:
    """For a centred N x d cloud z."""
    return (
        g.mean(axis=0)
        + _covariance(z, g, whitening)
        + _SHAPE_WEIGHT * _marginal_shapes(z, g, whitening)
        + _FUNNEL_WEIGHT * _funnels(z, g, misfits)
    )


def _marginal_shapes(z: Array, g: Array, whitening: Whitening) -> Array:
    """The coordinatewise kernel, along the target's coordinates and the white ones."""
    axes = unit_axes(whitening)
    lines = Directions(lambda x: along_both(axes, x), 1 / overlaps_of(axes))
    lines = lines._replace(scales=jnp.maximum(lines.project(z).std(axis=0), 1))
    return Coordinatewise(lines).bind(z, None)(z).stein(g) / len(z)


def _covariance(z: Array, g: Array, whitening: Whitening) -> Array:
    """The bilinear kernel's fields that are linear in the whitening's axes.

    Rotations are left out: a nearly normal target hardly resists those, so they would
    never come to rest. A few axes count only as far as they are stiff or wide, since
    otherwise they are noise, and change with each step.
    """
    axes, y = whitening.basis, z @ whitening.basis
    violations = g.T @ y / len(z) + axes
    within = axes.T @ violations
    violations -= axes @ (within - within.T) / 2
    if y.shape != z.shape:
        excess = jnp.log(whitening.stretch) ** 2
        y *= excess / (excess + _NEARLY_NORMAL)
    return y @ violations.T


def _funnels(z: Array, g: Array, misfits: Array) -> Array:
    """Fields that widen or bend each coordinate i by a function of a leading one, k.

    A coordinate that the others follow has a large misfit, so that is k's weight. It
    fades to 0 as k is overtaken, and the force has no jump when the leaders change.
    """
    count, dimension = z.shape
    largest, leaders = jax.lax.top_k(jnp.append(misfits, 0), rank_for(z) + 1)
    leads = jnp.maximum(misfits - largest[-1], 0)
    leads, leaders = leads / (leads.max() + _NEARLY_NORMAL), leaders[:-1]
    weights = leads[leaders] * (jnp.arange(dimension)[:, None] != leaders)  # (i, k)

    def push(feature: Array, identity: Array) -> Array:
        return feature @ (weights * (identity.T @ feature / count)).T

    odd = z[:, leaders]
    even = 3 * jnp.sqrt(4 + odd**2)  # a square near 0, with gentler tails
    even -= even.mean(axis=0)
    # Bending a leader by k is, up to a rotation, widening k by it. With both fields the
    # cloud would drift along that rotation.
    bends = push(even, g) * _NEARLY_NORMAL / (leads + _NEARLY_NORMAL)
    return bends + z * (push(odd, g * z + 1) + push(even, g * z + 1))
