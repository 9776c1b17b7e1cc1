"""The loop over the modes: find one, warm its walkers up, and let them sample.

It is a loop, since only walkers can tell whether a further hill is another mode. Only
then do they go on for the user's ``min_ess``, so asking for it later costs no more.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.finding import FindModes
from blackjax_asvgd._recipe.modes.survey import Survey
from blackjax_asvgd._recipe.search.structure import without_structure
from blackjax_asvgd._recipe.walkers.sampling import Sample
from blackjax_asvgd._recipe.walkers.visit import RunawayError, gather
from blackjax_asvgd._recipe.walkers.warm_up import warm_up
from blackjax_asvgd._run import Run, Stage


class EachMode(Stage[Survey]):
    name = "survey"

    def __init__(self, job: Job, source: type[Stage[Any]], sample: Sample) -> None:
        self._job, self._find, self._sample = job, FindModes(job, source), sample

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        survey = (
            self.state(run)
            if self.has_begun(run)
            else self._find.first_survey(rng, run)
        )
        if (number := survey.under_way()) is not None:
            return self._walk(rng, run, survey, number)
        if (found := self._find.advance(rng, run, survey)) is not None:
            is_map_poor = found.found.is_map_poor
            return without_structure(run) if is_map_poor else self.go_on(run, found)
        min_ess = self._job.settings.min_ess
        if (number := survey.short_of(min_ess)) is not None:
            visit = survey.visits[number].reopened(min_ess)
            return self.go_on(run, survey.with_visit(number, visit))
        return self._finished(run, survey._replace(num_rounds=run.round))

    def label(self, run: Run) -> str:
        number = self.state(run).under_way() if self.has_begun(run) else None
        if number is None:
            return "search"
        visits = self.state(run).visits
        label = "sampling" if visits[number].is_warm else "warm-up"
        return label if len(visits) == 1 else f"{label}, mode {number + 1}"

    def _walk(
        self, rng: np.random.Generator, run: Run, survey: Survey, number: int
    ) -> Run:
        job = survey.jobs(self._job)[number]
        before = survey.visits[number]
        advance = self._sample.advance if before.is_warm else warm_up
        try:
            visit, history = advance(rng, job, before)
        except RunawayError:
            return job.diverged(run)
        is_the_source = self._sample.supplies_draws and len(survey.visits) == 1
        if is_the_source and not survey.keeps_draws:
            run = replace(run, draws=gather(history, job.settings))
        cost = before.cost.plus(job.meter.cost.minus(run.cost))
        survey = survey.with_visit(number, visit._replace(cost=cost))
        if visit.is_warm and not before.is_warm:
            survey = self._find.confirm(rng, survey)
        return self.go_on(run, survey)

    def _finished(self, run: Run, survey: Survey) -> Run:
        """Earlier draws are kept only if the longer history bears them out."""
        if survey.keeps_draws:
            (sampled,), features = survey.sampled(), self._job.features
            assert sampled.reference and run.draws
            drift = sampled.reference.drift(features(run.draws), features.columns)
            if drift.max() >= 1:
                draws = gather(sampled.history, self._job.settings)
                run = replace(run.unpolished(), draws=draws)
                survey = survey._replace(keeps_draws=False)
        return self.finish(run, survey)
