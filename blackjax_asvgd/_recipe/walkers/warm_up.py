"""HMC in ever longer windows. After each, the walkers' coordinates are fitted anew."""

import numpy as np

from blackjax_asvgd._recipe.coordinates.base import as_draws, is_same_map
from blackjax_asvgd._recipe.hmc.walk import Walk
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.walkers.rivalry import with_the_better_side
from blackjax_asvgd._recipe.walkers.tuning import Autocorrelations, retune
from blackjax_asvgd._recipe.walkers.visit import RunawayError, Visit
from blackjax_asvgd._run import Draws

_WINDOWS = 6, 10, 16, 28, 48, 80  # moves
_MIN_WINDOWS = 2  # and one more if the walkers have learned a map
_LONG_WINDOW = 500  # gradients in a row, after which no other window begins
# The walkers are warm if positions half a window apart are correlated by less.
_MAX_CORRELATION = 0.3
# A walker is lost if it hardly moves, or lies this far below the others of its chain.
_STUCK_ACCEPTANCE = 0.02
_FAR_BELOW, _FAR_BELOW_IN_SDS = 10.0, 4.0  # nats, and on top sds of the log density
_MEDIAN_DEVIATION = 0.675  # of a standard normal


def warm_up(rng: np.random.Generator, job: Job, visit: Visit) -> tuple[Visit, Draws]:
    """One window, and its history."""
    walkers, number = visit.walkers, visit.windows
    # A window is held with its gradients, so a large one is at most a cloud's size.
    of_a_cloud = max(
        job.settings.num_draws // job.widths.walkers, _WINDOWS[_MIN_WINDOWS]
    )
    num_moves = min(_WINDOWS[number], max(walkers.moves_in_memory(), of_a_cloud))
    walk = job.walk(rng, walkers, num_moves, is_strict=number > 1)
    if not walk.history.is_bounded():
        raise RunawayError
    sources = _replacements(rng, walk, job.settings.num_chains)
    is_whole = np.array_equal(sources, np.arange(len(sources)))
    history = walk.history if is_whole else walk.history.take(sources)
    draws = as_draws(walkers.coordinates, history)
    walkers = walk.walkers._replace(cloud=history.last())
    tuned = retune(job, walkers, draws, history)

    correlation = Autocorrelations.of(draws, job.settings.num_chains).half_window
    is_reshaped = not is_same_map(tuned.coordinates, job.home)
    has_mixed = (
        number + 1 >= _MIN_WINDOWS + is_reshaped
        and is_whole
        and correlation < _MAX_CORRELATION
    )
    was_long = number > _MIN_WINDOWS and walk.sequential > _LONG_WINDOW
    is_warm = bool(has_mixed or was_long or number + 1 == len(_WINDOWS))
    if is_warm:
        tuned = with_the_better_side(rng, job, tuned, draws)
    return visit._replace(walkers=tuned, windows=number + 1, is_warm=is_warm), draws


def _replacements(rng: np.random.Generator, walk: Walk, num_chains: int) -> np.ndarray:
    """For each walker itself or, if it is lost, another of its chain."""
    late = walk.history.logdensity[:, walk.acceptance.shape[1] // 2 :]
    levels = late.mean(axis=1).reshape(num_chains, -1)
    upper = np.quantile(levels, 0.75, axis=1, keepdims=True)
    by_chain = late.reshape(num_chains, -1)
    deviations = by_chain - np.median(levels, axis=1, keepdims=True)
    spread = np.median(np.abs(deviations)) / _MEDIAN_DEVIATION
    is_low = levels < upper - _FAR_BELOW - _FAR_BELOW_IN_SDS * spread
    is_stuck = walk.acceptance.mean(axis=1).reshape(levels.shape) < _STUCK_ACCEPTANCE
    sources = np.arange(levels.size).reshape(levels.shape)
    for chain, is_lost in zip(sources, is_low | is_stuck, strict=True):
        if not is_lost.all():
            chain[is_lost] = rng.choice(chain[~is_lost], is_lost.sum())
    return sources.ravel()
