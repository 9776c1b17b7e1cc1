"""The mass of one mode, by bridge sampling (Meng and Wong, 1996).

The bridge is between the walkers and a Gaussian in their own coordinates, where the
mode is most nearly normal. The mode is first averaged with its reflection in that
centre, which takes out its skew and keeps its mass (Meng and Schilling, 2002).
The walkers make new moves for it: draws that a Gaussian was fitted to are too like it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from blackjax_asvgd._fitting import Whitening, estimate_whitening
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.walkers.visit import Sampled

_FITTED_SHARE = 0.75  # of the history; the rest parts it from the new moves
# The Gaussian's own error lowers its overlap with the mode, by about d^2 / draws.
_FIT_DRAWS_PER_DIMENSION, _FIT_DRAWS = 32, (1024, 4096)
_MOVES = 32  # between looks at the error
_MAX_STEP = 0.2  # in sds
_FAR = 50.0  # nats
_NO_OVERLAP = 0.3  # a standard error that shows that about ten draws made the estimate


class Mass(NamedTuple):
    log: float
    error: float  # the standard error of the log


def measure_mass(
    rng: np.random.Generator, job: Job, mode: Sampled, goal: float, budget: float
) -> Mass:
    """It goes on until the error is below the goal, or the gradients are spent."""
    walkers, coordinates = mode.walkers, mode.walkers.coordinates
    limit, gaussian = job.meter.cost.gradients + budget, _fit(job, mode)

    def log_ratios(white: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """Of the symmetric mode over the Gaussian. ``known`` is the model's density."""
        z, mirrored = gaussian.to_position(white), gaussian.to_position(-white)
        here = job.density(z, coordinates).logdensity if known is None else known
        there = job.density(mirrored, coordinates).logdensity
        both = np.array([here, there]) + job.log_share(
            np.array([z, mirrored]), coordinates
        )
        both_sides = np.logaddexp(*np.nan_to_num(both, nan=-np.inf, neginf=-np.inf))
        log_normal = -np.sum(white**2 + math.log(2 * math.pi), axis=-1) / 2
        return both_sides - math.log(2) + gaussian.log_volume() - log_normal

    at_walkers, at_proposals = [], []
    while True:
        walk = job.walk(rng, walkers, _MOVES)
        walkers, (position, logdensity, _) = walk.walkers, walk.history
        at_walkers.append(log_ratios(gaussian.to_white(position), logdensity))
        at_proposals.append(log_ratios(rng.normal(size=position.shape)))
        mass = bridge(np.hstack(at_walkers), np.ravel(at_proposals))
        if mass.error < goal or job.meter.cost.gradients > limit:
            return mass


def bridge(at_walkers: np.ndarray, at_proposals: np.ndarray) -> Mass:
    """From log ratios of target to proposal: walkers x moves, and independent draws.

    The walkers are independent, so their scatter gives the error whatever their memory.
    """

    def overlaps(log_mass: float) -> tuple[np.ndarray, np.ndarray]:
        by_walker = expit(log_mass - at_walkers).mean(axis=1)
        return by_walker, expit(at_proposals - log_mass)

    def imbalance(log_mass: float) -> float:
        first, second = overlaps(log_mass)
        return first.mean() - second.mean()

    if not (np.isfinite(at_walkers).all() and np.isfinite(at_proposals).any()):
        return Mass(float(np.nan_to_num(np.median(at_walkers))), math.inf)
    finite = np.append(at_walkers, at_proposals[np.isfinite(at_proposals)])
    log_mass = brentq(imbalance, finite.min() - _FAR, finite.max() + _FAR, disp=False)
    variance = sum(
        terms.var(ddof=1) / terms.mean() ** 2 / len(terms)
        for terms in overlaps(log_mass)
    )
    error = math.sqrt(np.nan_to_num(variance, nan=math.inf))
    if error > _NO_OVERLAP:
        # The truth may then be as far off as what either side says by itself.
        by_proposals = logsumexp(at_proposals, b=1 / at_proposals.size)
        by_walkers = -logsumexp(-at_walkers, b=1 / at_walkers.size)
        error = max(error, abs(by_proposals - log_mass), abs(by_walkers - log_mass))
    return Mass(log_mass, error)


def _fit(job: Job, mode: Sampled) -> Whitening:
    _, num_moves, dimension = mode.history.position.shape
    early = mode.history.position[:, : int(_FITTED_SHARE * num_moves)]
    count = np.clip(_FIT_DRAWS_PER_DIMENSION * dimension, *_FIT_DRAWS)
    z, _, gradient = job.evaluated(early, count, mode.walkers.coordinates)
    gaussian = estimate_whitening(z, gradient)
    # For a Gaussian target, this Newton step leaves no noise in the mean.
    step = gaussian.gradient_to_white(gradient.mean(axis=0)).clip(-_MAX_STEP, _MAX_STEP)
    return gaussian._replace(shift=gaussian.to_position(step))
