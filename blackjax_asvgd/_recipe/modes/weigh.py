"""The mass of each mode, for its share of the draws and for the evidence."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import brief
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.bridge import Mass, measure_mass
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.rounding import rounding_correction
from blackjax_asvgd._recipe.modes.sharing import total_of, weights_of, with_shared_draws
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
            within = survey.jobs(job, len(survey.visits))[len(masses)]
            assert visit.sampled is not None
            share = survey.found.shares()[visit.hill] if within.territory else 1.0
            goal = _GOAL / math.sqrt(share + 1e-6)
            budget = budgets.WEIGHING * math.sqrt(share)
            mass = measure_mass(rng, within, visit.sampled, goal, budget)
            return self.go_on(run, Weighed([*masses, mass]))

        run = self.finish(run, Weighed(masses))
        if len(masses) > 1:
            run = self._shared(rng, run)
        return self._with_evidence(run) if job.settings.log_evidence else run

    def modes(self, run: Run) -> list[Mode]:
        """Once it has finished. The heaviest is the first."""
        survey, masses = EachMode.state(run), self.state(run).masses
        rows = zip(
            survey.jobs(self._job, len(survey.visits)),
            survey.visits,
            *weights_of(masses or [Mass(0, 0)]),
            strict=True,
        )
        modes = [Mode(j, v.sampled, v.cost, w, e) for j, v, w, e in rows if v.sampled]
        return sorted(modes, key=lambda mode: -mode.weight)

    def _with_evidence(self, run: Run) -> Run:
        assert run.draws is not None
        total = total_of(self.state(run).masses)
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
