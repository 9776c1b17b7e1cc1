"""What the search for modes has found, and whether it should go on."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.hills import Hill

# A hill counts if its ELBO is within this of the best, plus so much for each root of a
# dimension, since the gap between an ELBO and the mass varies with the fit.
_GAP, _GAP_PER_ROOT = math.log(1e4), 0.5
# These grow with `search_effort`. The search is complete after so many runs without a
# new mode, for each known one. On a rugged density it also wants some for each height.
_RUNS_PER_MODE, _RUNS_PER_HEIGHT = 48, 16
_MAX_HILLS = 256  # twice the most modes that get walkers
_MAX_ROUND, _MAX_ROUND_NUMBERS = 1024, 2**19  # runs, and runs times dimensions


class Exploration(NamedTuple):
    hills: Sequence[Hill]  # only ever added to
    max_steps: int  # of a climb: as many as the first search had use for
    num_runs: int = 0
    quiet_runs: int = 0  # since the last news
    num_heights: int = 1  # the most that the summits of one round had
    gradients: int = 0
    is_map_poor: bool = False  # whether conditional coordinates distort some mode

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

    def sets(self) -> list[list[int]]:
        """The modes, with the mirror images of each other together."""
        sets: dict[int, list[int]] = defaultdict(list)
        firsts: dict[int | None, int] = {}  # the first mode with each original
        for n in self.modes():
            hill = self.hills[n]
            first = firsts.setdefault(hill.original, n) if hill.has_original() else n
            sets[first].append(n)
        return [*sets.values()]

    def images_of(self, *numbers: int) -> list[list[int]]:
        """For each hill, its mirror images and itself."""
        images = {n: each for each in self.sets() for n in each}
        return [images.get(n, [n]) for n in numbers]

    def share_of(self, number: int) -> float:
        """With its mirror images."""
        shares, (images,) = self.shares(), self.images_of(number)
        return min(sum(shares.get(n, 0) for n in images), 1)

    def num_images(self, number: int) -> float:
        """Images that are parts of one mode count once, and so do their own images."""
        images = [hill for hill in self.hills if hill.mirrors(self.hills[number])]
        num_parts = sum(hill.is_part and not hill.is_mode for hill in images)
        return max(len(images) / (1 + num_parts), 1)

    def counts_images(self, job: Job) -> bool:
        """Whether it must find them all, for the evidence or for the weights."""
        return job.settings.log_evidence or len(self.sets()) > 1

    def marked(self, numbers: Sequence[int], **findings: bool) -> "Exploration":
        hills = [
            hill._replace(**findings) if n in numbers else hill  # type: ignore[arg-type]
            for n, hill in enumerate(self.hills)
        ]
        return self._replace(hills=hills)

    def unscanned(self, job: Job) -> list[int]:
        """One scan does for all the images of a mode, unless they are counted."""
        modes = [n for n in self.modes() if not self.hills[n].is_scanned]
        if self.counts_images(job):
            return modes
        return modes[:1] if modes == self.modes() else []

    def is_complete(self, job: Job) -> bool:
        is_quiet = self.quiet_runs >= self._quiet_runs_needed(job)
        return is_quiet and not self.unscanned(job)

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
        others = len(self.modes()) - 1
        others = others if self.counts_images(job) else min(others, 1)
        runs = max(_RUNS_PER_MODE * others, job.widths.search_paths)
        return math.ceil(job.settings.search_effort * runs)
