"""One round of the search for modes."""

import numpy as np

from blackjax_asvgd._basics import Evaluate
from blackjax_asvgd._fitting import (
    SCORING_DRAWS,
    Ascent,
    antithetic_noise,
    score,
    set_out,
    to_next_stop,
    unscored,
)
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.exploration import Exploration
from blackjax_asvgd._recipe.search.guesses import guess_seeds
from blackjax_asvgd._recipe.search.hills import new_hills, with_summits, without_ripples
from blackjax_asvgd._recipe.search.images import with_images
from blackjax_asvgd._recipe.search.neighbours import with_neighbours
from blackjax_asvgd._recipe.search.paths import (
    VALLEY,
    WORTH_A_FIT,
    NoFiniteStartError,
    finite_starts,
    has_valley,
)

_NEWS = 0.002  # a share of the mass: new modes with less do not prolong the search
_FITS_PER_MODE = 4  # in one round, so that the effort grows with what has been found
_SCANS_PER_ROUND = 8  # which keeps a round short
_MIN_STEPS = 40  # of a climb, since a start may lie further off than the first ones did
_SAME_END = 0.2  # the distance between two runs' ends, in their widths
_SAME_HEIGHT = 0.1  # nats


def explore(rng: np.random.Generator, job: Job, before: Exploration) -> Exploration:
    evaluate, spent = job.evaluate, job.meter.cost.gradients
    if before.num_runs == 0:
        before = before._replace(hills=with_summits(rng, evaluate, [], before.hills))
    found, count = before, before.round_size(job)
    modes = [before.hills[n] for n in before.modes()]
    seeds = guess_seeds(rng, job, modes, count)
    try:
        starts, _ = finite_starts(rng, evaluate, seeds)
    except NoFiniteStartError:
        starts = (point := modes[0].gaussian.shift[None]), *evaluate(point)
    found, ends = _after_climbing(rng, evaluate, found, starts)
    found = found._replace(hills=with_images(rng, job, found.hills))

    summits, heights = ends.position[ends.is_finished], ends.value[ends.is_finished]
    num_heights = _count_heights(job, summits, heights)
    for number in found.unscanned(job)[:_SCANS_PER_ROUND]:
        hills = with_neighbours(rng, job, found.hills, number)
        if hills is None:
            return found._replace(is_map_poor=True)
        found = found._replace(hills=with_images(rng, job, hills))
    if job.conditional:
        hills = without_ripples(evaluate, found.hills, job.conditional.effects)
        if hills is None:
            return found._replace(is_map_poor=True)
        found = found._replace(hills=hills)

    return found._replace(
        num_runs=before.num_runs + count,
        quiet_runs=0 if _is_news(job, before, found) else before.quiet_runs + count,
        num_heights=max(before.num_heights, num_heights),
        gradients=before.gradients + job.meter.cost.gradients - spent,
    )


def _count_heights(job: Job, summits: np.ndarray, heights: np.ndarray) -> int:
    """Rounding also stalls climbs, but with no valley between them and the top."""
    depths = heights.max(initial=-np.inf) - heights
    _, runs = np.unique(np.round(depths / _SAME_HEIGHT), return_index=True)
    if len(runs) < 2:
        return len(runs)
    top, others = summits[runs[0]], summits[runs[1:]]
    if job.conditional:  # whose errors make ripples along the scales
        others = np.where(
            np.isin(range(len(top)), job.conditional.effects), others, top
        )
    return 1 + int(has_valley(job.evaluate, top, others, or_kink=False).sum())


def _after_climbing(
    rng: np.random.Generator,
    evaluate: Evaluate,
    found: Exploration,
    starts: tuple[np.ndarray, ...],
) -> tuple[Exploration, Ascent]:
    """With the hills that runs from these starts add, and where the runs ended."""
    ends, on_the_way = set_out(*starts), []
    ends = ends._replace(deadline=max(found.max_steps, _MIN_STEPS))
    while not ends.is_over():
        on_the_way.append(unscored(ends := to_next_stop(evaluate, ends)))
    hills = list(found.hills)
    runs = _runs_with_new_ends(
        evaluate, ends, np.stack([hill.summit for hill in hills])
    )
    if len(runs) == 0:
        return found, ends
    noise = antithetic_noise(rng, SCORING_DRAWS, ends.position.shape[1])
    best = last = score(evaluate, on_the_way.pop().take(runs), noise)
    for stop in on_the_way:
        best = score(evaluate, stop.take(runs), noise).or_else(best)
    floor = max(best.elbos.max(), *(hill.elbo for hill in hills)) - WORTH_A_FIT
    limit = _FITS_PER_MODE * len(found.modes())

    # Summits come first, since a point on the way may lie in a valley and hide them.
    # One as high as a mode's is likely its mirror image, however badly it was scored.
    tops = np.stack([hill.summit for hill in hills])
    gaps = ends.value[runs, None] - evaluate(tops[found.modes()])[0]
    is_level = (np.abs(gaps) < VALLEY).any(axis=1)
    summits = last.take(is_level | (ends.is_finished[runs] & (last.elbos > floor)))
    new = new_hills(rng, evaluate, tops, summits, limit)
    centres = [hill.gaussian.shift for hill in hills] + [hill.summit for hill in new]
    others = best.take(best.elbos > floor)
    new += new_hills(rng, evaluate, np.stack(centres), others, limit - len(new))
    return found._replace(hills=with_summits(rng, evaluate, hills, new)), ends


def _runs_with_new_ends(
    evaluate: Evaluate, ends: Ascent, summits: np.ndarray
) -> np.ndarray:
    """One run for each end that is none of the known ``summits``."""
    position, widths = ends.position, np.sqrt(ends.diagonal)

    def apart(runs: np.ndarray, point: np.ndarray, top: float) -> np.ndarray:
        distances = np.linalg.norm((position[runs] - point) / widths[runs], axis=1)
        # A spike may stand within the width of a lower summit.
        is_below = ends.is_finished[runs] & (top - ends.value[runs] > VALLEY)
        return runs[(distances > _SAME_END) | is_below]

    runs, new = np.argsort(-ends.value, kind="stable"), []
    for summit, top in zip(summits, evaluate(summits)[0], strict=True):
        runs = apart(runs, summit, top)
    while len(runs):
        new.append(runs[0])
        runs = apart(runs[1:], position[runs[0]], ends.value[runs[0]])
    return np.array(new, int)


def _is_news(job: Job, before: Exploration, after: Exploration) -> bool:
    """Another hill that is about as good may be just another part of the same mode."""
    old, shares = set(before.modes()), after.shares()
    if len(shares) == 1:
        return old.isdisjoint(after.relevant())
    if not after.counts_images(job):
        return not old.intersection(shares)
    return sum(shares[n] for n in shares.keys() - old) > _NEWS
