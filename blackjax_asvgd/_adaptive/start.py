"""The first cloud: draws from a Gaussian that is fitted to the target.

It is a small version of ``sample``'s search, from the same parts, that can be traced.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._adaptive.force import rank_for
from blackjax_asvgd._fitting import (
    Ascent,
    Evaluate,
    Whitening,
    ascend,
    elbo_of,
    newton_step,
    score_points,
    set_out,
)

_NUM_RUNS, _RADIUS = 4, 2.0  # all but the first run start within this of the position
# A target is about standard normal if its gradient at so many draws has a slope within
# this factor of that normal's, and a centre within so many sds, in each coordinate.
_PROBES, _NEAR_SLOPE, _NEAR_CENTRE = 32, 3.0, 2.0
_FIRST_STOP = 4  # iterations; each stop doubles them
_SCORING_ROUNDS, _SCORING_DRAWS = 3, 4
_MAX_REFITS, _DRAWS_PER_DIMENSION, _MIN_FIT_DRAWS = 15, 4, 16
_SMALL_GAIN, _MIN_RATE = 0.1, 0.01  # at which the refits end; the first is in nats
_FAR_BELOW, _FAR_BELOW_IN_SDS = 10.0, 10.0  # nats, and on top sds of the log density
_MAX_REPAIRS = 30


def first_cloud(
    rng_key: Array, evaluate: Evaluate, position: Array, num_particles: int
) -> Array:
    """N x d. It is NaN if the log density is not finite at ``position``."""
    (dimension,), dtype = position.shape, position.dtype
    num_draws = max(_DRAWS_PER_DIMENSION * dimension, _MIN_FIT_DRAWS)
    # One call for all, and in float32, since a generator is slow to compile.
    ends = np.cumsum([_NUM_RUNS, _PROBES, _SCORING_DRAWS, num_particles])
    normals = jax.random.normal(rng_key, (ends[-1], dimension), jnp.float32)
    jitter, probes, scoring, rest = jnp.split(normals.astype(dtype), ends[:-1])
    starts = position + _RADIUS * jax.lax.erf(jitter / 2**0.5).at[0].set(0)
    values, gradients = evaluate(jnp.concatenate([starts, position + probes]))
    is_standard = _is_about_standard(probes, gradients[_NUM_RUNS:])

    # Where it is, both loops are over before they begin.
    runs = set_out(starts, values[:_NUM_RUNS], gradients[:_NUM_RUNS])
    runs = runs._replace(deadline=jnp.where(is_standard, -1, runs.deadline))
    point, scale = _best_along_paths(evaluate, runs, _balanced(scoring))
    scale = jnp.where(is_standard, 1, scale)
    gaussian = _refine(evaluate, point, scale, _balanced(rest[:num_draws]), is_standard)
    cloud = _repair(evaluate, gaussian.to_position(_balanced(rest)))
    return jnp.where(jnp.isfinite(values[0]), cloud, jnp.nan)


def _is_about_standard(z: Array, g: Array) -> Array:
    """By medians, since a scale's density may fall like a wall on one side."""
    pair = jnp.stack([z, g])
    middles = jnp.median(pair, axis=1, keepdims=True)
    of_z, of_g = jnp.median(jnp.abs(pair - middles), axis=1)
    slope = of_g / of_z
    centre = middles[0, 0] + middles[1, 0] / slope
    is_near = jnp.abs(jnp.log(slope)) < math.log(_NEAR_SLOPE)
    return (is_near & (jnp.abs(centre) < _NEAR_CENTRE)).all()


def _balanced(normals: Array) -> Array:
    """As many rows, with a mean of 0, exact variances and the least correlations.

    With 2 for each dimension those are exactly 0, and the rows come in mirrored pairs.
    """
    count, dimension = normals.shape
    if count >= 2 * dimension:
        half = jnp.linalg.qr(normals[: count // 2])[0]
        rows = jnp.concatenate([half, -half, jnp.zeros_like(half[: count % 2])])
    elif count > dimension:
        rows = jnp.linalg.qr(normals - normals.mean(axis=0))[0]
    else:
        rows = jnp.linalg.qr(normals.T)[0].T
        rows -= rows.mean(axis=0)
    return rows / rows.std(axis=0)


class _Best(NamedTuple):
    """The diagonal Gaussian of highest ELBO so far."""

    point: Array
    scale: Array
    elbo: Array


def _best_along_paths(
    evaluate: Evaluate, runs: Ascent, noise: Array
) -> tuple[Array, Array]:
    """As in Pathfinder, since the mode may be far from the mass."""

    def climb_and_score(carry: tuple[Ascent, _Best]) -> tuple[Ascent, _Best]:
        runs, best = carry
        stop = jnp.maximum(2 * runs.iteration, _FIRST_STOP)
        runs = jax.lax.while_loop(
            lambda runs: (runs.iteration < stop) & ~runs.is_over(),
            lambda runs: ascend(evaluate, runs),
            runs,
        )

        def score(_: Array, carry: tuple[Array, _Best]) -> tuple[Array, _Best]:
            scales, best = carry
            elbos, next_scales = score_points(evaluate, runs.position, scales, noise)
            run = jnp.nanargmax(elbos)
            here = _Best(runs.position[run], scales[run], elbos[run])
            return next_scales, _choose(here.elbo > best.elbo, here, best)

        scoring = jnp.sqrt(runs.diagonal), best
        return runs, jax.lax.fori_loop(0, _SCORING_ROUNDS, score, scoring)[1]

    lowest = jnp.full_like(runs.value[0], -jnp.inf)
    none = _Best(runs.position[0], jnp.sqrt(runs.diagonal[0]), lowest)
    _, best = jax.lax.while_loop(
        lambda carry: ~carry[0].is_over(), climb_and_score, (runs, none)
    )
    return best.point, best.scale


class _Tried(NamedTuple):
    gaussian: Whitening
    gradients: Array  # at its draws
    elbo: Array


class _Refining(NamedTuple):
    candidate: Whitening
    best: _Tried
    rate: Any = 1.0
    count: Any = 0
    is_over: Any = False


def _refine(
    evaluate: Evaluate, point: Array, scale: Array, noise: Array, is_over: Array
) -> Whitening:
    """Newton steps on the Gaussian's own draws, which shrink if the ELBO falls."""

    def refit(state: _Refining) -> _Refining:
        values, gradients = evaluate(state.candidate.to_position(noise))
        here = _Tried(
            state.candidate, gradients, elbo_of(state.candidate, values, noise)
        )
        gain = here.elbo - state.best.elbo
        best = _choose(gain > 0, here, state.best)
        rate = jnp.where(gain > 0, jnp.minimum(2 * state.rate, 1), state.rate / 4)
        candidate = newton_step(
            best.gaussian.to_position(noise), best.gradients, rate, rank
        )
        is_over = (jnp.abs(gain) < _SMALL_GAIN) | (rate < _MIN_RATE)
        count = state.count + 1
        return _Refining(candidate, best, rate, count, is_over | (count == _MAX_REFITS))

    rank = rank_for(noise)
    basis = jnp.eye(len(point), rank, dtype=point.dtype)
    diagonal = Whitening(point, scale, basis, jnp.ones(rank, point.dtype))
    none = _Tried(diagonal, jnp.zeros_like(noise), jnp.full_like(point[0], -jnp.inf))
    first = _Refining(diagonal, none, jnp.ones_like(point[0]), is_over=is_over)
    return jax.lax.while_loop(lambda s: ~s.is_over, refit, first).best.gaussian


def _repair(evaluate: Evaluate, cloud: Array) -> Array:
    """Pull particles towards the best one while their density is absurdly low."""
    count, dimension = cloud.shape
    # A normal's log density has an sd of sqrt(d / 2).
    depth = _FAR_BELOW + _FAR_BELOW_IN_SDS * (dimension / 2) ** 0.5

    def pull(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cloud, _, rounds = carry
        values, _ = evaluate(cloud)
        best = cloud[jnp.argmax(values)]
        is_lost = ~(values > jnp.sort(values)[count // 2] - depth)
        cloud = jnp.where(is_lost[:, None], (cloud + best) / 2, cloud)
        return cloud, is_lost.any() & (rounds < _MAX_REPAIRS), rounds + 1

    first = cloud, jnp.asarray(True), jnp.asarray(1)
    return jax.lax.while_loop(lambda carry: carry[1], pull, first)[0]


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
