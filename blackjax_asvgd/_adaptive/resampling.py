"""Importance resampling from a cloud: more draws, and a verdict, with no gradient.

The proposal q is the normal with the cloud's mean and covariance, mixed with wider
copies of itself so that it reaches into heavy tails. Its draws x get the weights
p(x) / q(x). Their mean is the evidence, and their spread shows whether to trust them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import (
    as_cloud,
    check_at_most,
    check_callable,
    check_count,
    check_distinct,
    check_memory,
    check_scalar_logdensity,
    flatten,
    full_precision,
    map_blocks,
    unraveller,
)

# Enough for the ESS below even with uneven weights, and for few repeated draws.
_MIN_PROPOSALS, _PROPOSALS_PER_DRAW, _MAX_DRAWS = 4000, 2, 10_000_000
# Of the proposals, one share is wider in all directions, and another along just one
# coordinate, since in many dimensions the first fall too far from the target to count.
_WIDE_SHARE, _ALL_WIDER, _ONE_WIDER = 0.15, 2.0, 4.0
# In sds. The error of a mean or an sd is then under 0.2 by 5 standard errors.
_MAX_ERROR, _MAX_STANDARD_ERROR = 0.2, 0.04
_MIN_ESS = 1 / _MAX_STANDARD_ERROR**2  # below which the standard errors are unreliable
_COPIES = 6  # of the proposals, that are held at once


class ResampleInfo(NamedTuple):
    """What :func:`resample` found.

    Attributes
    ----------
    ok
        Whether the weights are even enough to tell each mean and sd to 0.04 sd, and the
        particles agree with those. False means "wrong, or cannot tell".
    ess
        The effective sample size of the weights.
    log_evidence
        The log of the integral of the density. Trust it only if ``ok``.
    """

    ok: Any
    ess: Any
    log_evidence: Any


def resample(
    rng_key: Array,
    logdensity_fn: Callable[[Any], Array],
    particles: Any,
    num_draws: int = 2000,
    *,
    batch_size: int = 500,
) -> tuple[Any, ResampleInfo]:
    """Turn a settled cloud into many draws, and check it, by importance sampling.

    It can be traced, so each of many fits under ``jax.vmap`` gets its own verdict. It
    suits posteriors of up to some tens of dimensions that are not far from normal, and
    it sees no mode that is far from the cloud.

    Parameters
    ----------
    rng_key
        A JAX key.
    logdensity_fn
        The log density of one position. It is evaluated at twice ``num_draws`` points,
        and at least 4,000, and is not differentiated.
    particles
        A pytree with a leading particle axis, such as ``state.particles``.
    num_draws
        How many to return, up to ten million. Some are repeated.
    batch_size
        Evaluate this many points at a time.

    Returns
    -------
    The draws, shaped like the particles, and a :class:`ResampleInfo`.

    Examples
    --------
    >>> cloud = np.linspace(1.3, 4.7, 100)
    >>> draws, info = resample(jax.random.key(0), lambda x: -((x - 3) ** 2) / 2, cloud)
    >>> print(draws.shape, info.ok, f"{info.log_evidence:.1f}")  # log sqrt(2 pi)
    (2000,) True 0.9
    """
    check_callable(logdensity_fn)
    check_count("num_draws", num_draws)
    check_at_most("num_draws", num_draws, _MAX_DRAWS)
    check_count("batch_size", batch_size)
    particles = as_cloud(particles)
    check_distinct(particles)
    count = max(_PROPOSALS_PER_DRAW * num_draws, _MIN_PROPOSALS)

    def logdensity(position: Any) -> Array:
        check_scalar_logdensity(value := logdensity_fn(position))
        return value

    @jax.jit
    def run(rng_key: Array, particles: Any) -> tuple[Any, ResampleInfo]:
        cloud, unravel = flatten(particles), unraveller(particles)
        check_memory(
            _COPIES * count * cloud[0].nbytes,
            f"{count:,} proposals in {cloud.shape[1]:,} dimensions",
            "Lower `num_draws`.",
        )
        for_proposals, for_choice = jax.random.split(rng_key)
        mean, sd = cloud.mean(axis=0), cloud.std(axis=0)
        u, log_q = _propose(for_proposals, (cloud - mean) / sd, count)
        log_p = map_blocks(jax.vmap(logdensity), batch_size, unravel(mean + sd * u))
        log_weights = jnp.where(jnp.isnan(log_p), -jnp.inf, log_p - log_q)
        weights = jax.nn.softmax(log_weights)
        ess = 1 / jnp.sum(weights**2)
        log_evidence = jax.nn.logsumexp(log_weights, b=1 / count) + jnp.log(sd).sum()
        ok = (ess > _MIN_ESS) & _confirms(u, weights, len(cloud))
        chosen = _systematic(for_choice, weights, num_draws)
        return unravel(mean + sd * u[chosen]), ResampleInfo(ok, ess, log_evidence)

    return run(rng_key, particles)


@full_precision()
def _propose(rng_key: Array, cloud: Array, count: int) -> tuple[Array, Array]:
    """Draws u = z R from q, and log q(u), for a cloud with means 0 and sds 1."""
    size, dimension = cloud.shape
    z = jax.random.normal(rng_key, (count, dimension), jnp.float32).astype(cloud.dtype)
    wide = int(_WIDE_SHARE * count)
    z = z.at[:wide].multiply(_ALL_WIDER)
    rows, along = np.arange(wide, 2 * wide), np.arange(wide) % dimension

    # Column k of R is the unit vector along which z sets coordinate k.
    if size >= 2 * dimension:
        root = jnp.linalg.qr(cloud / math.sqrt(size), mode="r")
        axes = root.T[along]
        lengths = jnp.sum(z[rows] * axes, axis=1, keepdims=True)
        z = z.at[rows].add((_ONE_WIDER - 1) * lengths * axes)
        u, log_volume = z @ root, jnp.log(jnp.abs(jnp.diag(root))).sum()
    else:  # too few particles to show correlations
        u = z = z.at[rows, along].multiply(_ONE_WIDER)
        log_volume = jnp.zeros((), z.dtype)

    def widened(squares: Array, factor: float, rank: int) -> Array:
        """The log of a wider normal's density over the standard one's."""
        return squares * (1 - factor**-2) / 2 - rank * math.log(factor)

    squares = jnp.sum(z**2, axis=1, keepdims=True)
    ratios = jnp.hstack(
        [
            0 * squares,
            widened(squares, _ALL_WIDER, dimension),
            widened(u**2, _ONE_WIDER, 1),
        ]
    )
    counts = np.r_[count - 2 * wide, wide, np.bincount(along, minlength=dimension)]
    mixed = jax.nn.logsumexp(ratios, axis=1, b=(counts / count).astype(z.dtype))
    normal = -(squares[:, 0] + dimension * math.log(2 * math.pi)) / 2
    return u, normal + mixed - log_volume


@full_precision()
def _confirms(u: Array, weights: Array, num_particles: int) -> Array:
    """Whether the weighted means and sds are precise, and near the cloud's 0 and 1."""
    mean = weights @ u
    sd = jnp.sqrt(weights @ (u - mean) ** 2)
    squares = ((u - mean) / sd) ** 2
    variances = weights**2 @ jnp.stack([squares, (squares - 1) ** 2 / 4])
    gaps = jnp.abs(jnp.stack([mean, sd - 1])) / sd
    by_chance = 2 / math.sqrt(num_particles)  # of independent draws
    is_precise = variances.max() < _MAX_STANDARD_ERROR**2
    return is_precise & (gaps.max() < _MAX_ERROR + by_chance)


def _systematic(rng_key: Array, weights: Array, count: int) -> Array:
    """Each index about as often as its weight says, in a random order."""
    for_offset, for_order = jax.random.split(rng_key)
    totals = jnp.cumsum(weights)
    levels = jax.random.permutation(for_order, count) + jax.random.uniform(for_offset)
    return jnp.searchsorted(totals, levels * (totals[-1] / count))
