"""Searching for modes, and sampling each with walkers of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._checks import is_settled, min_ess
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.reach import joins, out_of_reach
from blackjax_asvgd._recipe.modes.territories import Territories, Territory
from blackjax_asvgd._recipe.modes.visit import Visit, Visitor, visit_layout
from blackjax_asvgd._recipe.search.exploration import EXPLORATION, Exploration, explore
from blackjax_asvgd._recipe.stages.start import Start
from blackjax_asvgd._recipe.stages.warm_up import RunawayError
from blackjax_asvgd._run import Layout, ListLayout, Run, Stage

# These grow with `search_effort`. No other mode is sampled beyond them.
_MAX_MODES, _FEW_MODES = 128, 24
_BUDGET = 4_000_000  # gradients
_MAX_TRIALS = 8  # hills that walkers set out from at once
_FAINT = 0.001  # a hill's guessed share of the mass


class Surveyed(NamedTuple):
    found: Exploration
    visits: Sequence[Visit]  # the last may be under way

    def left_out(self) -> list[int]:
        """The modes that have no walkers, with the best first."""
        visited = {visit.hill for visit in self.visits}
        return [n for n in self.found.modes() if n not in visited]

    def most_modes(self, job: Job) -> int:
        """Where the search has given up, the verdict is known, and a few will do."""
        has_given_up = not (self.found.is_dry(job) or self.found.wants_a_round(job))
        most = _FEW_MODES if has_given_up else _MAX_MODES
        return int(job.settings.search_effort * most)

    def jobs(self, job: Job) -> list[Job]:
        """For each visit, the job within the territory of its mode."""
        numbers = [visit.hill for visit in self.visits] + self.left_out()
        numbers = numbers[: max(self.most_modes(job), len(self.visits))]
        if len(numbers) == 1 or not job.seeks_modes:
            return [job]
        gaussians, elbos, *_ = zip(*(self.found.hills[n] for n in numbers), strict=True)
        among = Territories(gaussians, elbos)
        return [
            job._replace(territory=Territory(among, n)) for n in range(len(self.visits))
        ]


class Survey(Stage[Surveyed]):
    """Unless the job seeks modes, it samples one, and only notes any others."""

    name = "survey"

    def __init__(
        self, job: Job, start: Start, source: Stage[Any], visitor: Visitor
    ) -> None:
        """The first walkers are from the ``cloud`` in the state of ``source``."""
        self._job, self._visitor = job, visitor
        self._start, self._source = start, source
        visits = ListLayout(visit_layout(job.coordinates))
        self.layout = Layout(Surveyed, found=EXPLORATION, visits=visits)

    def label(self, run: Run) -> str:
        visits = self.state(run).visits if self.has_begun(run) else []
        if not visits or visits[-1].is_over:
            return "search"
        label = self._visitor.label(visits[-1])
        return label if len(visits) == 1 else f"{label}, mode {len(visits)}"

    def expected_gradients(self, run: Run) -> int:
        if not self.has_begun(run):
            return self._visitor.expected_gradients(None)
        state = self.state(run)
        waiting = len(state.left_out()) * self._visitor.expected_gradients(None)
        return waiting + sum(map(self._visitor.expected_gradients, state.visits[-1:]))

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job = self._job
        state = self.state(run) if self.has_begun(run) else self._first_state(run)
        if state.visits and not state.visits[-1].is_over:
            return self._walk_on(rng, run, state)
        if not state.visits or self._may_add_modes(run, state):
            if job.seeks_modes and state.found.wants_a_round(job):
                evaluate = job.open_tab()
                found = explore(rng, job, evaluate, state.found)
                run = run.charge(*evaluate.cost)
                return self.go_on(run, state._replace(found=found))
            if state.left_out():
                return self._set_out(rng, run, state)
        return self._try_other_hills(rng, run, state)

    def _first_state(self, run: Run) -> Surveyed:
        started = self._start.state(run)
        found = Exploration(started.hills, started.num_steps)
        if not self._job.seeks_modes:
            found = found.marked([0], is_mode=True)
        return Surveyed(found, [])

    def _may_add_modes(self, run: Run, state: Surveyed) -> bool:
        """Beside a mode that did not settle, hills that are no peaks mean little."""
        job, first = self._job, state.visits[0]
        assert first.mixed is not None and first.mixed.mixing is not None
        is_sound = is_settled(
            first.mixed.mixing, min_ess(job.widths.walkers, first.share)
        )
        return (
            job.seeks_modes
            and (is_sound or state.found.hills[first.hill].is_peak)
            and len(state.visits) < state.most_modes(job)
            and run.cost.gradients < job.settings.search_effort * _BUDGET
        )

    def _set_out(self, rng: np.random.Generator, run: Run, state: Surveyed) -> Run:
        number = state.left_out()[0]
        visit = Visit(number, state.found.shares()[number])
        state = Surveyed(
            state.found.marked([number], is_mode=True), [*state.visits, visit]
        )
        job = state.jobs(self._job)[-1]
        if number == 0 and job.territory is None:
            cloud, whitening, *_ = self._source.state(run)
            num_chains, num_particles = cloud.logdensity.shape
            picks = evenly(num_particles, job.widths.walkers // num_chains)
            visit = visit.among(job, cloud.take(np.s_[:, picks]), whitening)
        else:
            visit = visit.around(rng, job, state.found.hills[number])
        return self._go_on_with(run.charge(*visit.cost), state, visit)

    def _walk_on(self, rng: np.random.Generator, run: Run, state: Surveyed) -> Run:
        before, job = state.visits[-1], state.jobs(self._job)[-1]
        try:
            visit, draws = self._visitor.advance(rng, job, before)
        except RunawayError:
            return job.diverged(run)
        run = run.charge(*np.subtract(visit.cost, before.cost))
        if draws is not None and len(state.visits) == 1:
            run = replace(run, draws=draws)
        if before.stage == 0 and visit.stage > 0:
            return self._after_warm_up(rng, run, state, visit)
        return self._go_on_with(run, state, visit)

    def _after_warm_up(
        self, rng: np.random.Generator, run: Run, state: Surveyed, visit: Visit
    ) -> Run:
        """A faint hill may have seemed apart only since the steps were too long there.

        That is so far out in the tail of a non-centred scale.
        """
        *earlier, _ = state.visits
        is_peak = state.found.hills[visit.hill].is_peak
        if earlier and not is_peak and visit.share < _FAINT:
            assert visit.warming is not None
            modes = [other.mixed for other in earlier if other.mixed]
            has_joined, cost = joins(rng, self._job, modes, visit.warming)
            run = run.charge(*cost)
            if has_joined:
                found = state.found.marked([visit.hill], is_mode=False, is_part=True)
                return self.go_on(run, Surveyed(found, earlier))
        return self._go_on_with(run, state, visit)

    def _go_on_with(self, run: Run, state: Surveyed, visit: Visit) -> Run:
        return self.go_on(run, state._replace(visits=[*state.visits[:-1], visit]))

    def _try_other_hills(
        self, rng: np.random.Generator, run: Run, state: Surveyed
    ) -> Run:
        """The best one that is out of the walkers' reach is a mode."""
        job, found = self._job, state.found
        others = [n for n in found.relevant() if n not in found.modes()][:_MAX_TRIALS]
        if not others or state.left_out():
            return self.finish(run, state)
        points = np.stack([found.hills[n].gaussian.shift for n in others])
        modes = [visit.mixed for visit in state.visits if visit.mixed]
        indices, cost = out_of_reach(rng, job, modes, points)
        apart = [others[index] for index in indices]
        found = found.marked([n for n in others if n not in apart], is_part=True)
        if apart:
            found = found.marked(apart[:1], is_mode=True)._replace(quiet_runs=0)
        return self.go_on(run.charge(*cost), state._replace(found=found))
