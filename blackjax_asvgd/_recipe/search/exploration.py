"""Searching on, in ever larger rounds, while new modes keep turning up."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from blackjax_asvgd._fitting import Climbed, climb
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.job import CountedDensity, Job
from blackjax_asvgd._recipe.search.guesses import guess_seeds
from blackjax_asvgd._recipe.search.hills import (
    HILL,
    Hill,
    new_hills,
    with_summits,
    without_ripples,
)
from blackjax_asvgd._recipe.search.neighbours import with_neighbours
from blackjax_asvgd._recipe.search.paths import (
    VALLEY,
    WORTH_A_FIT,
    NoFiniteStartError,
    finite_starts,
    has_valley,
    score_stop,
    scoring_noise,
    stops,
)
from blackjax_asvgd._recipe.search.structure import PoorMapError
from blackjax_asvgd._recipe.search.tempering import temper
from blackjax_asvgd._run import Layout, ListLayout

# A hill counts if its ELBO is within this of the best, plus so much for each root of a
# dimension, since the gap between an ELBO and the mass varies with the fit.
_GAP, _GAP_PER_ROOT = math.log(1e4), 0.5
_NEWS = 0.002  # a share of the mass: new modes with less do not prolong the search
# These grow with `search_effort`. The search is complete after so many runs without a
# new mode, for each known one. On a rugged density it also wants some for each height.
_RUNS_PER_MODE, _RUNS_PER_HEIGHT = 48, 16
_MAX_HILLS = 256
_MAX_ROUND, _MAX_ROUND_NUMBERS = 1024, 2**19  # runs, and runs times dimensions
_FITS_PER_MODE = 4  # in one round
_SCANS_PER_ROUND = 8
_MIN_STEPS = 40
_SAME_END = 0.2  # the distance between two runs' ends, in their widths
_SAME_HEIGHT = 0.1  # nats
# Tempering is called for with so many heights, if under this share of runs end on top.
_RUGGED_HEIGHTS, _RUGGED_SHARE = 8, 0.2


class Exploration(NamedTuple):
    hills: Sequence[Hill]  # only ever added to
    max_steps: int  # of a climb: as many as the first search had use for
    num_runs: int = 0
    quiet_runs: int = 0  # since the last news
    num_heights: int = 1  # the most that the summits of one round had
    gradients: int = 0
    has_tempered: bool = False

    def relevant(self) -> list[int]:
        """The hills that may hold a part of the mass, with the best first."""
        elbos = np.array([hill.elbo for hill in self.hills])
        gap = _GAP + _GAP_PER_ROOT * math.sqrt(len(self.hills[0].summit))
        return [
            int(n)
            for n in np.argsort(-elbos, kind="stable")
            if self.hills[n].is_mode
            or (elbos[n] >= elbos.max() - gap and not self.hills[n].is_part)
        ]

    def modes(self) -> list[int]:
        """Those that are known to be modes. Peaks with valleys between them are."""
        relevant = self.relevant()
        peaks = [n for n in relevant if self.hills[n].is_peak]
        peaks = peaks if len(peaks) > 1 else []
        known = [n for n in relevant if self.hills[n].is_mode or n in peaks]
        return known or relevant[:1]

    def shares(self) -> dict[int, float]:
        """A guess at each mode's share of the mass."""
        modes = self.modes()
        shares = softmax([self.hills[n].elbo for n in modes])
        return dict(zip(modes, shares.tolist(), strict=True))

    def marked(self, numbers: Sequence[int], **findings: bool) -> "Exploration":
        hills = [
            hill._replace(**findings) if n in numbers else hill  # type: ignore[arg-type]
            for n, hill in enumerate(self.hills)
        ]
        return self._replace(hills=hills)

    def unscanned(self) -> list[int]:
        return [n for n in self.modes() if not self.hills[n].is_scanned]

    def is_complete(self, job: Job) -> bool:
        return self.quiet_runs >= self._quiet_runs_needed(job) and not self.unscanned()

    def wants_a_round(self, job: Job) -> bool:
        effort = job.settings.search_effort
        if (
            self.gradients > effort * budgets.SEARCH
            or len(self.hills) >= effort * _MAX_HILLS
        ):
            return False
        is_rugged = self.num_runs < effort * _RUNS_PER_HEIGHT * self.num_heights
        is_rugged &= (
            self.num_heights > 1 and self.gradients < effort * budgets.RUGGED_SEARCH
        )
        return is_rugged or not self.is_complete(job)

    def round_size(self, job: Job) -> int:
        missing = self._quiet_runs_needed(job) - self.quiet_runs
        most = min(_MAX_ROUND, _MAX_ROUND_NUMBERS // len(job.target.centre))
        size = min(missing if missing > 0 else most, 2 * self.num_runs, most)
        return max(size, job.widths.search_paths)

    def _quiet_runs_needed(self, job: Job) -> int:
        runs = max(_RUNS_PER_MODE * (len(self.modes()) - 1), job.widths.search_paths)
        return math.ceil(job.settings.search_effort * runs)


EXPLORATION = Layout(
    Exploration,
    *("max_steps", "num_runs", "quiet_runs", "num_heights", "gradients"),
    "has_tempered",
    hills=ListLayout(HILL),
)


def explore(
    rng: np.random.Generator, job: Job, evaluate: CountedDensity, before: Exploration
) -> Exploration:
    """One round."""
    if before.num_runs == 0:
        before = before._replace(hills=with_summits(rng, evaluate, [], before.hills))
    found, count = before, before.round_size(job)
    modes = [before.hills[n] for n in before.modes()]
    seeds = guess_seeds(rng, evaluate, job, modes, count)
    try:
        starts, _, _ = finite_starts(rng, evaluate, seeds)
    except NoFiniteStartError:
        starts = (point := modes[0].gaussian.shift[None]), *evaluate(point)
    found, ends = _after_climbing(rng, evaluate, found, starts)

    summits = ends.take(np.flatnonzero(ends.is_finished))
    num_heights = _count_heights(evaluate, summits)
    num_on_top = np.sum(summits.value > summits.value.max(initial=-np.inf) - _GAP)
    is_rugged = num_heights >= _RUGGED_HEIGHTS and num_on_top < _RUGGED_SHARE * count
    if is_rugged and not found.has_tempered:
        low, middle, high = np.quantile(ends.position, [0.1, 0.5, 0.9], axis=0)
        points = temper(rng, evaluate, middle, high - low + modes[0].gaussian.scale)
        values, gradients = evaluate(points)
        if (good := np.isfinite(values)).any():
            starts = points[good], values[good], gradients[good]
            found, _ = _after_climbing(rng, evaluate, found, starts)
        found = found._replace(has_tempered=True)
    for number in found.unscanned()[:_SCANS_PER_ROUND]:
        hills = with_neighbours(rng, job, evaluate, found.hills, number)
        found = found._replace(hills=hills)
    if conditional := job.coordinates.conditional:
        kept = without_ripples(evaluate, found.hills, conditional.effects)
        if kept is None:
            raise PoorMapError(evaluate.cost)
        found = found._replace(hills=kept)

    return found._replace(
        num_runs=before.num_runs + count,
        quiet_runs=0 if _is_news(before, found) else before.quiet_runs + count,
        num_heights=max(before.num_heights, num_heights),
        gradients=before.gradients + evaluate.cost.gradients,
    )


def _count_heights(evaluate: CountedDensity, summits: Climbed) -> int:
    """Rounding also stalls climbs, but with no valley between them and the top."""
    depths = summits.value.max(initial=-np.inf) - summits.value
    _, runs = np.unique(np.round(depths / _SAME_HEIGHT), return_index=True)
    if len(runs) < 2:
        return len(runs)
    top, others = summits.position[runs[0]], summits.position[runs[1:]]
    return 1 + int(has_valley(evaluate, top, others, or_kink=False).sum())


def _after_climbing(
    rng: np.random.Generator,
    evaluate: CountedDensity,
    found: Exploration,
    starts: tuple[np.ndarray, ...],
) -> tuple[Exploration, Climbed]:
    """With the hills that runs from these starts add, and where the runs ended."""
    steps = islice(climb(evaluate, *starts), max(found.max_steps, _MIN_STEPS))
    *on_the_way, ends = (step for _, step in stops(steps))
    hills = list(found.hills)
    runs = _runs_with_new_ends(
        evaluate, ends, np.stack([hill.summit for hill in hills])
    )
    if len(runs) == 0:
        return found, ends
    noise = scoring_noise(rng, ends.position.shape[1])
    best = last = score_stop(evaluate, ends.take(runs), noise)
    for step in on_the_way:
        best = score_stop(evaluate, step.take(runs), noise).or_else(best)
    floor = max(best.elbos.max(), *(hill.elbo for hill in hills)) - WORTH_A_FIT
    limit = _FITS_PER_MODE * len(found.modes())

    # Summits come first, since a point on the way may lie in a valley and hide them.
    summits = last.take(ends.is_finished[runs] & (last.elbos > floor))
    tops = np.stack([hill.summit for hill in hills])
    new = new_hills(rng, evaluate, tops, summits, limit)
    centres = [hill.gaussian.shift for hill in hills] + [hill.summit for hill in new]
    others = best.take(best.elbos > floor)
    new += new_hills(rng, evaluate, np.stack(centres), others, limit - len(new))
    return found._replace(hills=with_summits(rng, evaluate, hills, new)), ends


def _runs_with_new_ends(
    evaluate: CountedDensity, ends: Climbed, summits: np.ndarray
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


def _is_news(before: Exploration, after: Exploration) -> bool:
    """Another hill that is about as good may be just another part of the same mode."""
    old, shares = set(before.modes()), after.shares()
    if len(shares) == 1:
        return old.isdisjoint(after.relevant())
    return sum(shares[n] for n in shares.keys() - old) > _NEWS
