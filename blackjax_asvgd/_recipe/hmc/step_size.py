"""Tuning the leapfrog step size, move by move."""

from typing import Any

import numpy as np

from blackjax_asvgd._recipe.hmc.walkers import MAX_LEAPFROG_STEPS, Walkers

ACCEPTANCE = 0.8  # as in Stan and NumPyro
# A good mean rate can hide a stiff region where every move fails, and which walkers
# therefore hardly enter. So a divergent move counts as this many rejections more.
_DIVERGENCE_PENALTY = 30
_DIVERGENT_ACCEPTANCE = 1e-3  # an error of 7 nats, which no stable move makes
_MIN_FINITE_SHARE = 0.7  # smaller steps do not help against a wall of NaN
_MOVES_TO_HALVE_THE_GAIN = 8  # about a first window of the warm-up
_GAIN = 1.5  # the change in the log step size for each unit of acceptance rate


def tune(step_size: Any, acceptance: Any, goal: float) -> Any:
    """With a whole cloud's acceptance rate to go by, plain feedback converges fast."""
    return step_size * np.exp(_GAIN * (acceptance - goal))


def is_divergent(acceptance: np.ndarray, is_finite: np.ndarray) -> np.ndarray:
    return is_finite & (acceptance < _DIVERGENT_ACCEPTANCE)


def tuned(
    walkers: Walkers, acceptance: np.ndarray, is_finite: np.ndarray, num_divergent: int
) -> Walkers:
    count = max(is_finite.sum(), _MIN_FINITE_SHARE * len(is_finite))
    rate = acceptance.sum() / count
    if walkers.steps_per_move() < MAX_LEAPFROG_STEPS:
        rate = max(rate - _DIVERGENCE_PENALTY * num_divergent / count, 0)
    gain = 1 / (1 + walkers.age / _MOVES_TO_HALVE_THE_GAIN)
    size = tune(walkers.leapfrog_size, gain * rate, gain * ACCEPTANCE)
    return walkers._replace(
        leapfrog_size=min(float(size), walkers.largest_size), age=walkers.age + 1
    )
