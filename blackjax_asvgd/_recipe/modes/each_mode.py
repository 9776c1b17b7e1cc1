"""The loop over the modes: find one, warm its walkers up, and let them sample.

It is a loop, since only walkers can tell whether a further hill is another mode.
"""

from dataclasses import replace

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.finding import FindModes
from blackjax_asvgd._recipe.modes.survey import Survey
from blackjax_asvgd._recipe.search.exploration import EXPLORATION
from blackjax_asvgd._recipe.search.structure import PoorMapError
from blackjax_asvgd._recipe.walkers.sampling import Sample
from blackjax_asvgd._recipe.walkers.visit import (
    RunawayError,
    Visit,
    gather,
    visit_layout,
)
from blackjax_asvgd._recipe.walkers.warm_up import WarmUp
from blackjax_asvgd._run import Cost, Layout, ListLayout, Run, Stage


class EachMode(Stage[Survey]):
    name = "survey"

    def __init__(self, job: Job, find: FindModes, warm_up: WarmUp, sample: Sample):
        self._job, self._find, self._warm_up, self._sample = job, find, warm_up, sample
        visits = ListLayout(visit_layout(job.coordinates))
        self.layout = Layout(Survey, found=EXPLORATION, visits=visits)

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        survey = (
            self.state(run) if self.has_begun(run) else self._find.first_survey(run)
        )
        if (visit := survey.under_way()) is not None:
            return self._walk(rng, run, survey, visit)
        try:
            step = self._find.advance(rng, run, survey)
        except PoorMapError as error:
            return error.restarted(run)
        if step is None:
            return self.finish(run, survey)
        survey, cost = step
        return self.go_on(run.charge(*cost), survey)

    def label(self, run: Run) -> str:
        visit = self.state(run).under_way() if self.has_begun(run) else None
        if visit is None:
            return "search"
        label = "sampling" if visit.is_warm else "warm-up"
        count = len(self.state(run).visits)
        return label if count == 1 else f"{label}, mode {count}"

    def expected_gradients(self, run: Run) -> int:
        parts, job = (self._warm_up, self._sample), self._job
        of_a_mode = sum(part.expected_gradients(job, None) for part in parts)
        if not self.has_begun(run):
            return of_a_mode
        survey = self.state(run)
        total = len(survey.left_out()) * of_a_mode
        if (visit := survey.under_way()) is not None:
            total += sum(part.expected_gradients(job, visit) for part in parts)
        return total

    def _walk(
        self, rng: np.random.Generator, run: Run, survey: Survey, before: Visit
    ) -> Run:
        job = survey.jobs(self._job, len(survey.visits))[-1]
        part = self._sample if before.is_warm else self._warm_up
        try:
            visit, history = part.advance(rng, job, before)
        except RunawayError:
            return job.diverged(run)
        if self._sample.supplies_draws and len(survey.visits) == 1:
            run = replace(run, draws=gather(history, job.settings))
        run, survey = (
            run.charge(*np.subtract(visit.cost, before.cost)),
            survey.with_last(visit),
        )
        cost = Cost()
        if visit.is_warm and not before.is_warm:
            survey, cost = self._find.confirm(rng, survey)
        return self.go_on(run.charge(*cost), survey)
