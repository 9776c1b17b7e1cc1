"""The modes that are known, and the walkers that they have had."""

from collections.abc import Sequence
from typing import NamedTuple

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.exploration import Exploration
from blackjax_asvgd._recipe.territories import Territories, Territory
from blackjax_asvgd._recipe.walkers.visit import Sampled, Visit

# These grow with `search_effort`. No other mode is sampled beyond them.
_MAX_MODES, _FEW_MODES = 128, 24


class Survey(NamedTuple):
    found: Exploration
    visits: Sequence[Visit]  # the last may be under way

    def under_way(self) -> Visit | None:
        return self.visits[-1] if self.visits and not self.visits[-1].is_over else None

    def with_last(self, visit: Visit) -> "Survey":
        return self._replace(visits=[*self.visits[:-1], visit])

    def sampled(self) -> list[Sampled]:
        return [visit.sampled for visit in self.visits if visit.sampled]

    def left_out(self) -> list[int]:
        """The modes that have no walkers, with the best first."""
        visited = {visit.hill for visit in self.visits}
        return [n for n in self.found.modes() if n not in visited]

    def most_modes(self, job: Job) -> int:
        """Where the search has given up, the verdict is known, and a few will do."""
        found = self.found
        has_given_up = not (found.is_complete(job) or found.wants_a_round(job))
        most = _FEW_MODES if has_given_up else _MAX_MODES
        return int(job.settings.search_effort * most)

    def jobs(self, job: Job, count: int) -> list[Job]:
        """For the first visits, the job within the territory of each one's mode.

        The last of them need not have begun.
        """
        hills = [visit.hill for visit in self.visits] + self.left_out()
        hills = hills[: max(self.most_modes(job), count)]
        if len(hills) == 1 or not job.seeks_modes:
            return [job]
        gaussians, elbos, *_ = zip(*(self.found.hills[n] for n in hills), strict=True)
        among = Territories(gaussians, elbos)
        return [job._replace(territory=Territory(among, n)) for n in range(count)]
