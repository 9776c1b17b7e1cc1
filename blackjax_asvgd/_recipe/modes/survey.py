"""The modes that are known, and the walkers that they have had."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.exploration import Exploration
from blackjax_asvgd._recipe.territories import Territories, Territory
from blackjax_asvgd._recipe.walkers.visit import Sampled, Visit

# These grow with `search_effort`. No other mode is sampled beyond them.
_MAX_MODES, _FEW_MODES = 128, 24


class Survey(NamedTuple):
    found: Exploration
    visits: Sequence[Visit]  # one may be under way
    inherited: Visit | None = None  # from a warm start, for the first hill
    # These serve a run that goes on after its end.
    num_rounds: int = 0
    keeps_draws: bool = False  # as they were polished

    def under_way(self) -> int | None:
        """The number of that visit."""
        return next((n for n, v in enumerate(self.visits) if not v.is_over), None)

    def short_of(self, min_ess: float) -> int | None:
        """The number of the first visit that should go on for that."""
        short = (n for n, v in enumerate(self.visits) if v.falls_short(min_ess))
        return next(short, None)

    def has_missed_a_request(self) -> bool:
        """Whether any visit has ended below the `min_ess` that it went on for."""
        return any(visit.asked > visit.ess for visit in self.visits)

    def with_visit(self, number: int, visit: Visit) -> "Survey":
        visits = [visit if n == number else old for n, old in enumerate(self.visits)]
        return self._replace(visits=visits)

    def sampled(self) -> list[Sampled]:
        return [visit.sampled for visit in self.visits if visit.sampled]

    def left_out(self) -> list[int]:
        """The modes that have no walkers, nor have their images. The best is first."""
        visited = {visit.hill for visit in self.visits}
        return [each[0] for each in self.found.sets() if visited.isdisjoint(each)]

    def most_modes(self, job: Job) -> int:
        """Where the search has given up, the verdict is known, and a few will do."""
        found = self.found
        has_given_up = not (found.is_complete(job) or found.wants_a_round(job))
        most = _FEW_MODES if has_given_up else _MAX_MODES
        return int(job.settings.search_effort * most)

    def jobs(self, job: Job, *next_hill: int) -> list[Job]:
        """For each visit, and any next one, the job within its mode's territory."""
        visited = [*(visit.hill for visit in self.visits), *next_hill]
        hills, count = [*dict.fromkeys(visited + self.found.modes())], len(visited)
        hills = hills[: max(self.most_modes(job), count)]
        if len(hills) == 1 or not job.seeks_modes:
            return [job]
        known = [self.found.hills[n] for n in hills]
        spiky = np.unique(np.concatenate([hill.spiky for hill in known]))
        among = Territories([h.gaussian for h in known], [h.elbo for h in known], spiky)
        images = [np.isin(hills, each) for each in self.found.images_of(*visited)]
        return [
            job._replace(territory=Territory(among, n, images[n])) for n in range(count)
        ]
