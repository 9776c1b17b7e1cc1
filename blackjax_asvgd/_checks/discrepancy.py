"""The kernel Stein discrepancy: how far draws are from a density, with no reference."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._basics import (
    as_cloud,
    check_positive,
    check_scalar_logdensity,
    flatten,
)

_BLOCK_ENTRIES = 2**20  # pairs at a time, to bound the memory


def kernel_stein_discrepancy(
    draws: Any, logdensity_fn: Callable[[Any], Array], bandwidth: float = 1.0
) -> float:
    """The Stein discrepancy with the kernel ``(1 + |x - y|^2 / bandwidth^2)^(-1/2)``.

    It is the root of the V-statistic, so N exact draws give about
    ``sqrt((d / bandwidth^2 + mean |gradient|^2) / N)``, not 0. It depends on the
    coordinates' scales, it does not see a missing mode, and Stein methods push it down
    by design. Use it to compare sets of draws of one size, not to certify one.

    Parameters
    ----------
    draws
        A pytree with a leading draw axis, in the space that the density is on.
    logdensity_fn
        The log density of one draw, up to a constant.
    bandwidth
        The kernel's length scale.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(500, 2))
    >>> def normal(x):
    ...     return -0.5 * x @ x
    >>> right = kernel_stein_discrepancy(draws, normal)
    >>> kernel_stein_discrepancy(draws + 1, normal) > 5 * right
    True
    """
    check_positive("bandwidth", bandwidth, "1.0")
    draws = as_cloud(draws, "draws")
    one = jax.tree.map(lambda leaf: leaf[0], draws)
    check_scalar_logdensity(jax.eval_shape(logdensity_fn, one))
    gradients = jax.lax.map(jax.grad(logdensity_fn), draws, batch_size=64)
    x, g = (np.asarray(flatten(tree), float) for tree in (draws, gradients))
    if not np.isfinite(g).all():
        raise ValueError(
            "The gradient of `logdensity_fn` is not finite at some of the `draws`. "
            "Check that both are in the same space, constrained or unconstrained."
        )
    return discrepancy(x / bandwidth, g * bandwidth) / bandwidth


def discrepancy(x: np.ndarray, g: np.ndarray) -> float:
    """For N x d draws and their gradients, with bandwidth 1, in O(N) memory."""
    x = x - x.mean(axis=0)
    norms, inner = np.sum(x * x, axis=1), np.sum(x * g, axis=1)
    total, block_size = 0.0, max(_BLOCK_ENTRIES // len(x), 1)
    for start in range(0, len(x), block_size):
        rows = slice(start, start + block_size)
        distances = np.maximum(norms[rows, None] + norms - 2 * x[rows] @ x.T, 0)
        # (x_i - x_j) . (g_i - g_j)
        cross = inner[rows, None] + inner - x[rows] @ g.T - g[rows] @ x.T
        u = 1 / (1 + distances)
        stein = g[rows] @ g.T + u * (cross + x.shape[1] - 3 * u * distances)
        total += np.sum(np.sqrt(u) * stein)
    return float(np.sqrt(max(total, 0))) / len(x)
