"""HMC for a few walkers in lockstep, which tunes its own step size."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._checks import Tally
from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.coordinates.base import Coordinates, Form
from blackjax_asvgd._recipe.moves.common import tune
from blackjax_asvgd._recipe.moves.trajectory import Chances, Trajectories
from blackjax_asvgd._recipe.whitening import WHITENING
from blackjax_asvgd._run import CLOUD, Cloud, Cost, Layout, Meter

ACCEPTANCE = 0.8
# A good mean rate can hide a stiff region where every move fails, and which walkers
# therefore hardly enter. So a divergent move counts as this many rejections more.
_DIVERGENCE_PENALTY = 30
_DIVERGENT_ACCEPTANCE = 1e-3
_MIN_FINITE_SHARE = 0.7  # smaller steps do not help against a wall of NaN
_MOVES_TO_HALVE_THE_GAIN = 8
_MAX_LEAPFROG_SIZE = 1.0
_MAX_LEAPFROG_STEPS = 64
_NEAR_THE_LIMIT = 0.75  # of those
# Durations spread evenly from here. Where they are long for the sake of a few slow
# coordinates, all the others would otherwise swing to their mirror images each time.
_SHORTEST_DURATION = 0.3 * math.pi
_SIZE_JITTER = 0.25  # as a share, either way
# Some moves take much smaller steps. They free walkers from tight corners, and if
# even they meet NaN, the cause is a wall and not an unstable integrator.
_SHORT_SHARE = 0.06
_SHORT_FACTORS = 0.08, 0.5


class Walkers(NamedTuple):
    """Those of one chain are neighbours."""

    cloud: Cloud  # (walker, ...), at the form, but not whitened
    form: Form
    whitening: Whitening
    duration: float = math.pi / 2  # of a trajectory, on average
    leapfrog_size: float = 0.5
    age: int = 0  # moves since the whitening was set; the tuning fades with it

    def steps_per_move(self) -> int:
        return min(math.ceil(self.duration / self.leapfrog_size), _MAX_LEAPFROG_STEPS)

    def is_at_its_limit(self) -> bool:
        """Whether the steps are about as small as a trajectory can afford."""
        return self.steps_per_move() >= _NEAR_THE_LIMIT * _MAX_LEAPFROG_STEPS


def walkers_layout(coordinates: Coordinates) -> Layout:
    return Layout(
        Walkers,
        *("duration", "leapfrog_size", "age"),
        cloud=CLOUD,
        form=coordinates.layout,
        whitening=WHITENING,
    )


class Walk(NamedTuple):
    walkers: Walkers  # at its end
    history: Cloud  # (walker, move, ...)
    acceptance: np.ndarray  # (walker, move)
    has_moved: np.ndarray  # (walker, move)
    tally: Tally
    cost: Cost


class Hmc:
    def __init__(
        self, trajectories: Trajectories, num_lanes: int, meter: Meter
    ) -> None:
        self._trajectories, self._num_lanes = trajectories, num_lanes
        self._meter = meter

    def walk(
        self,
        rng: np.random.Generator,
        walkers: Walkers,
        num_moves: int,
        log_share: Callable[[np.ndarray], np.ndarray] | None,
        *,
        is_strict: bool = True,
    ) -> Walk:
        """Unless it ``is_strict``, divergent moves count as mere rejections.

        ``log_share`` is added to the log density, by a second Metropolis test.
        """
        num_lanes, whitening = self._num_lanes, walkers.whitening
        shape = num_lanes, len(walkers.cloud.position) // num_lanes
        move = self._trajectories.mover(walkers.form, whitening)
        lanes: Any = [walkers.cloud.reshape(*shape).take(n) for n in range(num_lanes)]
        visited, acceptance, is_finite, is_short, total_steps = [], [], [], [], 0
        is_held = []
        was_divergent = np.zeros(len(walkers.cloud.position), bool)
        for _ in range(num_moves):
            num_steps, sizes, short = _draw_trajectories(rng, walkers, shape)
            noise = rng.standard_normal((*shape, len(whitening.shift)))
            momenta = whitening.gradient_to_position(noise)
            energies = np.sum(noise**2, axis=-1) / 2
            chances = map(Chances, momenta, energies, sizes, rng.random(shape))
            moved = move(num_steps, [*zip(lanes, chances, strict=True)])
            before, lanes = lanes, [lane.cloud for lane in moved]
            if log_share is not None:
                lanes, held = _held_back(rng, log_share, before, lanes)
                is_held.append(held)
            rates = np.concatenate([lane.acceptance for lane in moved], dtype=float)
            finite = np.concatenate([lane.is_finite for lane in moved])

            # A walker that is caught counts once, or it would slow all the others.
            is_divergent = _is_divergent(rates, finite)
            num_caught = int(np.sum(is_divergent & ~was_divergent)) if is_strict else 0
            walkers = _tuned(walkers, rates, finite, num_caught)
            was_divergent = is_divergent
            visited.append(lanes)
            acceptance.append(rates)
            is_finite.append(finite)
            is_short.append(short.ravel())
            total_steps += num_steps
            self._meter.add(num_steps * len(rates))

        by_move = [[np.concatenate(a) for a in zip(*ls, strict=True)] for ls in visited]
        history = Cloud(
            *(np.stack(a, axis=1, dtype=float) for a in zip(*by_move, strict=True))
        )
        rates, finite, short = (
            np.stack(a, axis=1) for a in (acceptance, is_finite, is_short)
        )
        tally = Tally(
            moves=rates.size,
            divergent=int(_is_divergent(rates, finite).sum()),
            short=int(short.sum()),
            short_nonfinite=int(np.sum(short & ~finite)),
        )
        cost = Cost(total_steps * len(rates), total_steps, int(np.sum(~finite)))
        path = np.concatenate(
            [walkers.cloud.position[:, None], history.position], axis=1
        )
        has_moved = np.count_nonzero(np.diff(path, axis=1), axis=-1) > 0
        if is_held:  # a territory's border is no obstacle of the model's
            has_moved |= np.stack(is_held, axis=1)
        walkers = walkers._replace(cloud=history.take(np.s_[:, -1]))
        return Walk(walkers, history, rates, has_moved, tally, cost)


def _held_back(
    rng: np.random.Generator,
    log_share: Callable[[np.ndarray], np.ndarray],
    before: list[Cloud],
    after: list[Cloud],
) -> tuple[list[Cloud], np.ndarray]:
    """The lanes after the second test, and the walkers that failed it."""
    old, new = log_share(
        np.array(
            [[lane.position for lane in lanes] for lanes in (before, after)], float
        )
    )
    is_held = ~(np.log(rng.random(old.shape)) < new - old)
    if is_held.any():
        after = list(map(Cloud.where, before, is_held, after))
    return after, is_held.ravel()


def _draw_trajectories(
    rng: np.random.Generator, walkers: Walkers, shape: tuple[int, int]
) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of leapfrog steps, each walker's step size, and whose are short."""
    spread = walkers.duration - _SHORTEST_DURATION
    duration = walkers.duration + spread * rng.uniform(-1, 1)
    num_steps = max(round(duration / walkers.leapfrog_size), 1)
    is_short = rng.random(shape) < _SHORT_SHARE
    low, high = np.log(_SHORT_FACTORS)
    short = np.exp(rng.uniform(low, high, shape))
    usual = 1 + _SIZE_JITTER * rng.uniform(-1, 1, shape)
    sizes = walkers.leapfrog_size * np.where(is_short, short, usual)
    return min(num_steps, _MAX_LEAPFROG_STEPS), sizes, is_short


def _is_divergent(acceptance: np.ndarray, is_finite: np.ndarray) -> np.ndarray:
    return is_finite & (acceptance < _DIVERGENT_ACCEPTANCE)


def _tuned(
    walkers: Walkers, acceptance: np.ndarray, is_finite: np.ndarray, num_divergent: int
) -> Walkers:
    count = max(is_finite.sum(), _MIN_FINITE_SHARE * len(is_finite))
    rate = acceptance.sum() / count
    if walkers.steps_per_move() < _MAX_LEAPFROG_STEPS:
        rate = max(rate - _DIVERGENCE_PENALTY * num_divergent / count, 0)
    gain = 1 / (1 + walkers.age / _MOVES_TO_HALVE_THE_GAIN)
    size = tune(walkers.leapfrog_size, gain * rate, gain * ACCEPTANCE)
    return walkers._replace(
        leapfrog_size=min(float(size), _MAX_LEAPFROG_SIZE), age=walkers.age + 1
    )
