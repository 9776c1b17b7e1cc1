"""HMC for a few walkers in lockstep, which tunes its own step size."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._checks import Tally
from blackjax_asvgd._recipe.hmc.step_size import is_divergent, tuned
from blackjax_asvgd._recipe.hmc.trajectory import Integrator, MoveNoise
from blackjax_asvgd._recipe.hmc.walkers import MAX_LEAPFROG_STEPS, Walkers
from blackjax_asvgd._run import Cloud, Meter

# Durations spread evenly from here. Where they are long for the sake of a few slow
# coordinates, all the others would otherwise swing to their mirror images each time.
_SHORTEST_DURATION = 0.3 * math.pi
_SIZE_JITTER = 0.25  # as a share, either way
# Some moves take much smaller steps. They free walkers from tight corners, and if
# even they meet NaN, the cause is a wall and not an unstable integrator.
_SHORT_SHARE = 0.06
_SHORT_FACTORS = 0.08, 0.5


class Walk(NamedTuple):
    walkers: Walkers  # at its end
    history: Cloud  # (walker, move, ...)
    acceptance: np.ndarray  # (walker, move)
    has_moved: np.ndarray  # (walker, move)
    has_diverged: np.ndarray  # (walker, move)
    tally: Tally
    sequential: int  # gradients in a row


class _Move(NamedTuple):
    """What one move did to each walker."""

    cloud: Cloud
    num_steps: int
    acceptance: np.ndarray
    is_finite: np.ndarray
    is_short: np.ndarray
    is_held: np.ndarray  # by the border of the territory

    @property
    def is_divergent(self) -> np.ndarray:
        return is_divergent(self.acceptance, self.is_finite)


def walk(
    rng: np.random.Generator,
    integrator: Integrator,
    meter: Meter,
    walkers: Walkers,
    num_moves: int,
    log_share: Callable[[np.ndarray], np.ndarray] | None,
    is_strict: bool,
) -> Walk:
    """Unless it ``is_strict``, divergent moves count as mere rejections.

    ``log_share`` is added to the log density, by a second Metropolis test.
    """
    cloud = walkers.cloud
    moves: list[_Move] = []
    for _ in range(num_moves):
        move = _move(rng, integrator, walkers, cloud, log_share)
        steps = move.num_steps
        meter.add(steps * len(cloud.position), steps, np.sum(~move.is_finite))
        # A walker that is caught counts once, or it would slow all the others.
        is_new = move.is_divergent & ~(moves[-1].is_divergent if moves else np.False_)
        num_caught = int(is_new.sum()) if is_strict else 0
        walkers = tuned(walkers, move.acceptance, move.is_finite, num_caught)
        cloud = move.cloud
        moves.append(move)
    return _summarise(walkers, moves)


def _move(
    rng: np.random.Generator,
    integrator: Integrator,
    walkers: Walkers,
    cloud: Cloud,
    log_share: Callable[[np.ndarray], np.ndarray] | None,
) -> _Move:
    count = len(cloud.position)
    num_steps, sizes, is_short = _draw_trajectories(rng, walkers, count)
    white = rng.standard_normal(cloud.position.shape)
    momenta = walkers.whitening.gradient_to_position(white)
    energies = np.einsum("wd,wd->w", white, white) / 2
    noise = MoveNoise(momenta, energies, sizes, rng.random(count))
    after, acceptance, is_finite = integrator(num_steps, cloud, noise)
    is_held = np.zeros(count, bool)
    if log_share is not None:
        old, new = log_share(np.array([cloud.position, after.position], float))
        is_held = ~(np.log(rng.random(count)) < new - old)
        after = cloud.where(is_held, after)
    return _Move(after, num_steps, acceptance, is_finite, is_short, is_held)


def _summarise(walkers: Walkers, moves: list[_Move]) -> Walk:
    """``walkers`` are tuned, but still where the first move set out from."""
    clouds, steps, *columns = zip(*moves, strict=True)
    history = Cloud(*(np.stack(a, 1, dtype=float) for a in zip(*clouds, strict=True)))
    acceptance, is_finite, is_short, is_held = (np.stack(c, axis=1) for c in columns)
    has_diverged = is_divergent(acceptance, is_finite)
    tally = Tally(
        moves=acceptance.size,
        divergent=int(has_diverged.sum()),
        short=int(is_short.sum()),
        short_nonfinite=int(np.sum(is_short & ~is_finite)),
    )
    path = pairwise(cloud.position for cloud in (walkers.cloud, *clouds))
    # A territory's border is no obstacle of the model's.
    has_moved = np.stack([(a != b).any(axis=1) for a, b in path], axis=1) | is_held
    walkers = walkers._replace(cloud=history.last())
    return Walk(
        walkers, history, acceptance, has_moved, has_diverged, tally, sum(steps)
    )


def _draw_trajectories(
    rng: np.random.Generator, walkers: Walkers, count: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of leapfrog steps, each walker's step size, and whose are short."""
    spread = walkers.duration - _SHORTEST_DURATION
    duration = walkers.duration + spread * rng.uniform(-1, 1)
    num_steps = max(round(duration / walkers.leapfrog_size), 1)
    is_short = rng.random(count) < _SHORT_SHARE
    low, high = np.log(_SHORT_FACTORS)
    short = np.exp(rng.uniform(low, high, count))
    usual = 1 + _SIZE_JITTER * rng.uniform(-1, 1, count)
    sizes = walkers.leapfrog_size * np.where(is_short, short, usual)
    return min(num_steps, MAX_LEAPFROG_STEPS), sizes, is_short
