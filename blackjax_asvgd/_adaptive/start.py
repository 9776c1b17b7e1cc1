"""The kernel's first cloud, from the same search as ``sample``'s, but a smaller one."""

import math
from typing import Any

import numpy as np

from blackjax_asvgd._adaptive.force import rank_for
from blackjax_asvgd._basics import Evaluate, namespace
from blackjax_asvgd._fitting import (
    SCORING_DRAWS,
    Whitening,
    best_along_paths,
    refine,
    repair,
    set_out,
)

NUM_RUNS, _RADIUS = 4, 2.0  # all but the first start within this, as those of NUTS do
# A target is about standard normal if its gradient at so many draws has a slope within
# this factor of that normal's, and a centre within so many sds, in each coordinate.
_PROBES, _NEAR_SLOPE, _NEAR_CENTRE = 32, 3.0, 2.0
_DRAWS_PER_DIMENSION, _MIN_FIT_DRAWS = 4, 16  # twice what a dense fit needs
_ENDS = np.cumsum([NUM_RUNS, _PROBES, SCORING_DRAWS]).tolist()
SPARE_NORMALS = _ENDS[-1]


def first_cloud(evaluate: Evaluate, position: Any, normals: Any) -> Any:
    """A particle for each row of ``normals``, but for the spare ones.

    It is NaN if the log density is not finite at ``position``.
    """
    xp, dimension, dtype = namespace(normals), len(position), position.dtype
    jitter, probes, scoring, rest = xp.split(normals.astype(dtype), _ENDS)
    is_moved = np.arange(NUM_RUNS)[:, None] > 0
    starts = position + xp.where(is_moved, _RADIUS * xp.tanh(jitter), 0)
    values, gradients = evaluate(xp.concatenate([starts, position + probes]))
    is_standard = _is_about_standard(probes, gradients[NUM_RUNS:])

    # Where it is, both loops are over before they begin.
    runs = set_out(starts, values[:NUM_RUNS], gradients[:NUM_RUNS])
    _, best = best_along_paths(evaluate, runs.ended_if(is_standard), _balanced(scoring))
    point, scale, _ = best.take(best.elbos.argmax())
    noise = _balanced(rest[: max(_DRAWS_PER_DIMENSION * dimension, _MIN_FIT_DRAWS)])
    rank = rank_for(noise)
    axes = xp.eye(dimension, rank, dtype=dtype), xp.ones(rank, dtype)
    diagonal = Whitening(point, xp.where(is_standard, 1, scale), *axes)
    gaussian = refine(evaluate, diagonal, noise, rank, is_standard).gaussian
    cloud = repair(evaluate, gaussian.to_position(_balanced(rest))).position
    return xp.where(xp.isfinite(values[0]), cloud, xp.nan)


def _is_about_standard(z: Any, g: Any) -> Any:
    """By medians, since a scale's density may fall like a wall on one side."""
    pair = (xp := namespace(z)).stack([z, g])
    middles = xp.median(pair, axis=1, keepdims=True)
    of_z, of_g = xp.median(xp.abs(pair - middles), axis=1)
    slope = of_g / of_z
    centre = middles[0, 0] + middles[1, 0] / slope
    is_near = xp.abs(xp.log(slope)) < math.log(_NEAR_SLOPE)
    return (is_near & (xp.abs(centre) < _NEAR_CENTRE)).all()


def _balanced(normals: Any) -> Any:
    """As many rows, with a mean of 0, exact variances and the least correlations.

    With 2 for each dimension those are exactly 0, and the rows come in mirrored pairs.
    """
    xp, (count, dimension) = namespace(normals), normals.shape
    if count >= 2 * dimension:
        half = xp.linalg.qr(normals[: count // 2])[0]
        rows = xp.concatenate([half, -half, xp.zeros_like(half[: count % 2])])
    elif count > dimension:
        rows = xp.linalg.qr(normals - normals.mean(axis=0))[0]
    else:
        rows = xp.linalg.qr(normals.T)[0].T
        rows -= rows.mean(axis=0)
    return rows / rows.std(axis=0)
