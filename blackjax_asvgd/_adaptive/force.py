"""SVGD's direction phi for the adaptive kernel, in white coordinates.

The kernel is a sum over a few vector fields f, as k(x, y) = sum_f w_f f(x) f(y)'. Each
field pushes the cloud by as much as the cloud violates Stein's identity for it:

    phi(z) = sum_f w_f f(z) mean(f . g + div f),

where g is the gradient of the log density. With few fields for each particle, the cloud
comes to rest without fitting its own noise. The weights make all about equally stiff.
"""

from typing import Any

import numpy as np
from jax import Array

from blackjax_asvgd._algorithm import Features, Line, feature_weights
from blackjax_asvgd._basics import map_blocks, map_rows, namespace
from blackjax_asvgd._fitting import Whitening, overlaps_of, unit_axes

_SHAPE_WEIGHT, _FUNNEL_WEIGHT = 0.6, 0.3  # below 1, since these fields overlap
_NEARLY_NORMAL = 0.01  # a misfit, or a squared log of a stretch
# With few particles, only so many coordinates and axes get fields that move all the
# others. Each costs O(N d).
_LEADING = 8
_POINTS_AT_ONCE = 2**14  # so that their features stay in the cache


def rank_for(cloud: Any) -> int:
    """Of the whitening: dense, given 2 particles for each dimension, or else low."""
    count, dimension = cloud.shape
    return dimension if count >= 2 * dimension else min(_LEADING, count // 4)


def misfits_of(z: Any, g: Any) -> Any:
    """For each white coordinate, the mean square by which its gradient is not -z."""
    return (g + z).var(axis=0)


def white_force(z: Any, g: Any, whitening: Whitening, axes: Any | None = None) -> Any:
    """For a centred N x d cloud z.

    A cloud that is right but for its noise needs no fields for funnels, and only the
    covariances with the columns ``axes`` are fitted, in place of the whitening's.
    """
    shift = g.mean(axis=0)
    shapes = shift + _marginal_shapes(z, g, whitening)
    if axes is not None:
        return shift + shapes + _covariance(z, g, axes, 1)
    # A few axes count only as far as they are stiff or wide. Otherwise they are noise.
    excess = namespace(z).log(whitening.stretch) ** 2
    weights = 1 if len(excess) == z.shape[1] else excess / (excess + _NEARLY_NORMAL)
    linear = shift + _covariance(z, g, whitening.basis, weights)
    return linear + _SHAPE_WEIGHT * shapes + _FUNNEL_WEIGHT * _funnels(z, g)


def _marginal_shapes(z: Any, g: Any, whitening: Whitening) -> Any:
    """The coordinatewise kernel, along the target's coordinates and the white ones.

    People read the marginals of the former. With those alone, the kernel would bend the
    joint distribution to suit them.
    """
    xp, axes = namespace(z), unit_axes(whitening)
    if len(axes.stretch) == 0:  # the two sets are the same
        return _along_lines(z.T, g.T).T / len(z)
    lines = [(axes.to_position(a).T, a.T) for a in (z, g)]
    if xp is np:  # in turn, which needs half the memory
        own, white = map(_along_lines, *lines)
    else:  # at once, which compiles half as much
        own, white = xp.split(_along_lines(*map(xp.vstack, lines)), 2)
    counts = xp.split(overlaps_of(axes) * len(z), 2)
    return axes.gradient_to_white(own.T / counts[0]) + white.T / counts[1]


def _along_lines(points: Any, slopes: Any) -> Any:
    """The sums of SVGD's direction in one dimension, for each row."""
    xp, weights = namespace(points), feature_weights().astype(points.dtype)

    def along(points: Any, slopes: Any) -> list[Any]:
        scales = xp.maximum(points.std(axis=1, keepdims=True), 1)
        features = Features(points[:, None], scales[:, None])
        return [Line(features, features, weights).stein(slopes[:, None])[:, 0]]

    size = max(_POINTS_AT_ONCE // points.shape[1], 1)
    if isinstance(points, Array):
        return map_blocks(along, size, points, slopes)[0]
    rows = [np.ascontiguousarray(array) for array in (points, slopes)]
    return map_rows(along, rows, size, in_threads=True)[0]


def _covariance(z: Any, g: Any, axes: Any, weights: Any) -> Any:
    """The bilinear kernel's fields that are linear in the axes.

    Rotations are left out: a nearly normal target hardly resists those, so they would
    never come to rest.
    """
    y = z @ axes
    violations = g.T @ y / len(z) + axes
    within = axes.T @ violations
    violations -= axes @ (within - within.T) / 2
    return y * weights @ violations.T


def _funnels(z: Any, g: Any) -> Any:
    """Fields that widen or bend each coordinate i by a function of a leading one, k.

    A coordinate that the others follow has a large misfit, so that is k's weight. It
    fades to 0 as k is overtaken, and the force has no jump when the leaders change.
    """
    xp, (count, dimension), misfits = namespace(z), z.shape, misfits_of(z, g)
    rank = rank_for(z)
    order = xp.argsort(-misfits, stable=True)
    leads = xp.maximum(misfits - (misfits[order[rank]] if rank < dimension else 0), 0)
    leads, leaders = leads / (leads.max() + _NEARLY_NORMAL), order[:rank]
    weights = leads[leaders] * (xp.arange(dimension)[:, None] != leaders)  # (i, k)

    def push(feature: Any, identity: Any) -> Any:
        return feature @ (weights * (identity.T @ feature / count)).T

    odd = z[:, leaders]
    even = 3 * xp.sqrt(4 + odd**2)  # a square near 0, with gentler tails
    even -= even.mean(axis=0)
    # Bending a leader by k is, up to a rotation, widening k by it. With both fields the
    # cloud would drift along that rotation.
    bends = push(even, g) * _NEARLY_NORMAL / (leads + _NEARLY_NORMAL)
    return bends + z * (push(odd, g * z + 1) + push(even, g * z + 1))
