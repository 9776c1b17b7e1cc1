"""The mass of each mode, for its share of the draws and for the evidence."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import brief
from blackjax_asvgd._checks import are_images
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.bridge import Mass, measure_mass
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.rounding import rounding_correction
from blackjax_asvgd._recipe.modes.sharing import (
    total_of,
    weights_of,
    with_divergences,
    with_shared_draws,
)
from blackjax_asvgd._recipe.walkers.visit import Sampled
from blackjax_asvgd._run import Cost, LateStage, Run

_GOAL = 0.01  # the standard error of the log of all modes' mass


class Weighed(NamedTuple):
    masses: Sequence[Mass]  # in the order of the visits, or none if none is needed


class Mode(NamedTuple):
    """What the later stages need to know of one."""

    job: Job  # within its territory
    sampled: Sampled
    cost: Cost  # of its walkers
    weight: float
    error: float  # of the weight


class Weigh(LateStage[Weighed]):
    name = "weighing"

    def __init__(self, job: Job) -> None:
        self._job = job

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job, survey = self._job, EachMode.state(run)
        masses = self.state(run).masses if self.has_begun(run) else []
        is_wanted = len(survey.visits) > 1 or job.settings.log_evidence
        if is_wanted and len(masses) < len(survey.visits):
            visit = survey.visits[len(masses)]
            within = survey.jobs(job)[len(masses)]
            assert visit.sampled is not None
            share = survey.found.share_of(visit.hill) if within.territory else 1.0
            goal = _GOAL / math.sqrt(share + 1e-6)
            budget = budgets.WEIGHING * math.sqrt(share)
            mass = measure_mass(rng, within, visit.sampled, goal, budget)
            return self.go_on(run, Weighed([*masses, mass]))

        run = self.finish(run, Weighed(masses))
        if len(masses) > 1:
            run = self._shared(rng, run)
        if job.is_exact and not survey.keeps_draws:
            sampled = [mode.sampled for mode in self.modes(run)]
            run = with_divergences(run, sampled, job.settings.num_chains)
        return self._with_evidence(run) if job.settings.log_evidence else run

    def modes(self, run: Run) -> list[Mode]:
        """Once it has finished. The heaviest is the first."""
        survey, masses = EachMode.state(run), self._with_images(run)
        jobs = survey.jobs(self._job)
        weights, errors = weights_of(masses or [Mass(0, 0)])
        modes = []
        for n, same in self._sets(run).items():
            sampled, cost = survey.sampled()[n], survey.visits[n].cost
            weight, error = weights[same].sum(), errors[same].max()
            modes.append(Mode(jobs[n], sampled, cost, weight, error))
        return sorted(modes, key=lambda mode: -mode.weight)

    def _with_images(self, run: Run) -> list[Mass]:
        """The masses, each with that of the mirror images that had no walkers."""
        survey = EachMode.state(run)
        return [
            mass._replace(log=mass.log + math.log(survey.found.num_images(visit.hill)))
            for mass, visit in zip(self.state(run).masses, survey.visits, strict=False)
        ]

    def _sets(self, run: Run) -> dict[int, list[int]]:
        """With `relabel`, visits may prove to be images that the search missed."""
        job, masses = self._job, np.array(self.state(run).masses)
        references: Any = [each.reference for each in EachMode.state(run).sampled()]
        sets: dict[int, list[int]] = {}
        for new, own in enumerate(references):
            alike = (
                old
                for old in (sets if job.settings.relabel else ())
                if are_images(
                    job.features.columns, references[old], own, masses[[old, new]]
                )
            )
            sets.setdefault(next(alike, new), []).append(new)
        return sets

    def _with_evidence(self, run: Run) -> Run:
        assert run.draws is not None
        total = total_of(self._with_images(run))
        try:
            rounding = rounding_correction(self._job, run.draws)
        except Exception as error:  # not every operation can be run in float64
            warnings.warn(
                "The log evidence could not be corrected for float32's rounding, which "
                f"can be several nats, after {brief(error)}."
                + self._job.target.precision_advice,
                UserWarning,
                stacklevel=1,
            )
            rounding = Mass(0.0, 0.0)
        return run.report(
            log_evidence=total.log + rounding.log - self._job.target.auxiliary_log_mass,
            log_evidence_se=math.hypot(total.error, rounding.error),
        )

    def _shared(self, rng: np.random.Generator, run: Run) -> Run:
        modes = self.modes(run)
        histories = [mode.sampled.history for mode in modes]
        weights = np.array([mode.weight for mode in modes])
        run = with_shared_draws(rng, run, histories, weights, self._job.settings)
        assert run.modes is not None
        drawn = modes[: run.modes.max() + 1]
        if len(drawn) == 1:
            return run
        return run.report(
            num_modes=len(drawn),
            mode_weights=[float(mode.weight) for mode in drawn],
            mode_weights_se=[float(mode.error) for mode in drawn],
        )
