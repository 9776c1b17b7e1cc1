"""The search for where the target's mass is, and the first clouds."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import Evaluate, check_count, mark_failures, seed_words
from blackjax_asvgd._fitting import (
    SCORING_DRAWS,
    Fit,
    antithetic_noise,
    best_along_paths,
    diagonal_gaussian,
    fit_noise,
    refine,
    repair,
    set_out,
)

NUM_RUNS = 32  # of `find_start`, which is as many as `sample` makes at most
_MAX_REDRAWS = 40  # of a start without a density, before the model is blamed
_MAX_OTHER_OPTIMA = 4  # a later search finds any more
_POINTS_ON_A_LINE = 12  # a valley is mostly wider than a tenth of the way
VALLEY = 1.0  # nats: a shallower dip is no barrier to HMC
# Gaps in ELBO below the best, within which an optimum ...
_WORTH_A_CHAIN = np.log(10)
WORTH_A_FIT = 30.0


class NoFiniteStartError(ValueError):
    """The log density or its gradient was not finite at any start."""


class Seeds(NamedTuple):
    """Where the search's runs begin, one row for each."""

    centres: np.ndarray
    radii: np.ndarray  # of the box around each centre
    eligible: np.ndarray  # whether a chain may start there, or the run only scouts


class Search(NamedTuple):
    fits: list[Fit]  # one for each chain
    others: list[Fit]  # on other hills than the first of those
    num_steps: int  # of the climb
    num_redrawn: int


def find_start(
    rng_key: Array | int,
    logdensity_fn: Callable[[Array], Array],
    position: Array,
    num_particles: int,
) -> Array:
    """A cloud from the best Gaussian approximation along 32 L-BFGS paths.

    As in Pathfinder, points along the paths compete by their ELBO, so the cloud need
    not sit on a mode. This function cannot be traced.

    Parameters
    ----------
    rng_key
        A key or an integer.
    logdensity_fn
        The log density of a vector.
    position
        A vector. Most runs start within 2 of it in each coordinate, some further away.
    num_particles
        The number of rows in the result.

    Examples
    --------
    >>> cloud = find_start(0, lambda x: -jnp.sum((x - 500) ** 2), jnp.zeros(2), 100)
    >>> round(float(cloud.mean()))
    500
    """
    check_count("num_particles", num_particles)
    dtype = jnp.result_type(position, float)
    batched = jax.jit(jax.vmap(jax.value_and_grad(logdensity_fn)))

    def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mark_failures(*jax.device_get(batched(rows.astype(dtype))))

    rng = np.random.default_rng(seed_words(rng_key))
    seeds = scatter_seeds(np.asarray(position, float), np.full(len(position), True))
    with np.errstate(all="ignore"):
        (fit,) = search(rng, evaluate, seeds, num_chains=1).fits
        draws = fit.gaussian.to_position(
            rng.normal(size=(num_particles, len(position)))
        )
        return jnp.asarray(repair(evaluate, draws).position, dtype)


def scatter_seeds(
    centre: np.ndarray, unbounded: np.ndarray, num_runs: int = NUM_RUNS
) -> Seeds:
    """Half the runs start within 2 of the centre, as NUTS does; half look further.

    They look less far along coordinates that are logs or logits.
    """
    reach = np.clip(np.linspace(-1, 1, num_runs), 0, 1)[:, None]
    radii = 2 * np.where(unbounded, 30.0, 3.0) ** reach
    return Seeds(np.tile(centre, (num_runs, 1)), radii, np.full(num_runs, True))


def with_given_points(seeds: Seeds, points: np.ndarray) -> Seeds:
    """Start every other run beside a user's point. Only those runs may lead chains."""
    given = np.arange(len(seeds.centres)) % 2 == 0
    centres = np.resize(np.repeat(points, 2, axis=0), seeds.centres.shape)
    return Seeds(
        np.where(given[:, None], centres, seeds.centres),
        np.where(given[:, None], 1e-3, seeds.radii),
        given,
    )


def search(
    rng: np.random.Generator, evaluate: Evaluate, seeds: Seeds, num_chains: int
) -> Search:
    """Climb from every seed, and fit Gaussians at the best points met."""
    starts, num_redrawn = finite_starts(rng, evaluate, seeds)
    noise = antithetic_noise(rng, SCORING_DRAWS, seeds.centres.shape[1])
    ends, (points, scales, elbos) = best_along_paths(evaluate, set_out(*starts), noise)
    noise = fit_noise(rng, points.shape[1])

    ranking = np.argsort(-elbos, kind="stable")
    leader = ranking[seeds.eligible[ranking]][0]
    rivals = [run for run in ranking if elbos[run] > elbos[leader] - WORTH_A_FIT]
    distinct = _one_for_each_hill(evaluate, points, [leader, *rivals])
    fits = {
        run: refine(evaluate, diagonal_gaussian(points[run], scales[run]), noise)
        for run in distinct
    }

    # Distinct optima get distinct chains, which will disagree if they stay apart.
    chosen = _within([fits[r] for r in fits if seeds.eligible[r]], _WORTH_A_CHAIN)
    return Search(
        [chosen[chain % len(chosen)] for chain in range(num_chains)],
        [fit for fit in fits.values() if fit is not chosen[0]],
        ends.iteration,
        num_redrawn,
    )


def _one_for_each_hill(
    evaluate: Evaluate, points: np.ndarray, runs: list[int]
) -> list[int]:
    """Of runs with no valley between them, the first."""
    kept: list[int] = []
    while runs and len(kept) <= _MAX_OTHER_OPTIMA:
        first, *runs = runs
        kept.append(first)
        if runs:
            runs = list(
                compress(runs, has_valley(evaluate, points[first], points[runs]))
            )
    return kept


def has_valley(
    evaluate: Evaluate, point: np.ndarray, others: np.ndarray, or_kink: bool = True
) -> np.ndarray:
    """On the straight line to each of the others.

    A spike needs no dip beside it to stop HMC. It shows by the kink at its foot.
    """
    shares = np.linspace(0, 1, _POINTS_ON_A_LINE)[:, None, None]
    lines = (1 - shares) * point + shares * others
    values = evaluate(np.concatenate(lines))[0].reshape(lines.shape[:2])
    # How far each point lies below the lower of the summits on its two sides.
    before = np.maximum.accumulate(values)
    after = np.maximum.accumulate(values[::-1])[::-1]
    dip = (np.minimum(before, after) - values).max(axis=0)
    kink = np.diff(values, 2, axis=0).max(axis=0) if or_kink else 0
    return ~(np.maximum(dip, kink) < VALLEY)


def finite_starts(
    rng: np.random.Generator, evaluate: Evaluate, seeds: Seeds
) -> tuple[tuple[np.ndarray, ...], int]:
    """(Positions, values, gradients), and the number of points that were redrawn."""
    x, gradients = np.zeros((2, *seeds.centres.shape))
    values = np.full(len(x), -np.inf)
    num_redrawn = 0
    for attempt in range(_MAX_REDRAWS):
        bad = np.isinf(values)
        radii = np.minimum(seeds.radii, np.maximum(seeds.radii / 2**attempt, 2))
        x[bad] = (seeds.centres + radii * rng.uniform(-1, 1, x.shape))[bad]
        if attempt == 5:
            x[np.argmax(bad)] = seeds.centres[np.argmax(bad)]
        values[bad], gradients[bad] = evaluate(x[bad])
        good = np.isfinite(values)
        num_redrawn += int(np.sum(~good))
        if good.all() or (attempt >= 5 and good[seeds.eligible].any()):
            break
    else:
        raise NoFiniteStartError
    spares = rng.choice(np.flatnonzero(good & seeds.eligible), len(x))
    rows = np.where(good, np.arange(len(x)), spares)
    return (x[rows], values[rows], gradients[rows]), num_redrawn


def _within(fits: list[Fit], gap: float) -> list[Fit]:
    best = max(fit.elbo for fit in fits)
    return [fit for fit in fits if fit.elbo >= best - gap]
