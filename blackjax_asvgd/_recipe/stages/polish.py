"""ASVGD takes the Monte Carlo noise out of the gathered cloud's marginals."""

import math
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.fine_flow import FineFlow
from blackjax_asvgd._recipe.moves.sparing import SparingDensity
from blackjax_asvgd._recipe.refitting import misfit, refit_whitening
from blackjax_asvgd._recipe.stages.mixing import Mix
from blackjax_asvgd._recipe.whitening import whiten
from blackjax_asvgd._run import Cloud, Run, Stage

_MIN_STEPS, _USUAL_STEPS, _MAX_STEPS = 4, 8, 60
# The residual must fall by a share within so many memories, or else so many steps.
_MIN_PROGRESS, _PATIENCE, _MIN_PATIENCE = 0.15, 2.4, 4
_MAX_GRADIENTS = 300_000  # in the whole run, unless the fewest steps need more
# What no kernel removes is about the misfit's root times the Monte Carlo error. Steps
# stop helping once the residual is this share of that.
_SHARE_OF_THE_FLOOR, _MIN_FLOOR = 0.2, 0.2
_FALLBACK_STEP = 3  # whose cloud is kept, in case the later steps do harm


class _Candidate(NamedTuple):
    number: int  # of its step
    white: Cloud
    residual: float


class Polish(Stage[None]):
    """On some targets it adds a bias, so it ends on a cloud that shows none."""

    name = "polish"

    def __init__(self, job: Job, mix: Mix, flow: FineFlow) -> None:
        self._job, self._mix, self._flow = job, mix, flow

    def expected_gradients(self, run: Run) -> int:
        settings = self._job.settings
        return (settings.num_steps or _USUAL_STEPS) * settings.num_draws

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job, mixed = self._job, self._mix.state(run)
        assert run.draws is not None and mixed.reference is not None
        gaps, form = mixed.reference.gaps(job.features(run.draws)), mixed.walkers.form
        z = job.coordinates.from_model(run.draws.position, form)
        cloud = job.density(z, form).reshape(-1)
        whitening, cost = refit_whitening(job, rng, mixed.walkers, mixed.history, cloud)
        run = run.charge(len(cloud.position), 1).charge(*cost)

        density = SparingDensity(job, form, whitening, whiten(cloud, whitening))
        run, candidates = self._descend(run, density)
        for number, white, _ in candidates:
            white = density.made_true(white)
            run, draws = run.charge(*density.take_cost()), density.to_draws(white)
            harm = mixed.reference.harm(gaps, job.features(draws))
            if white.is_bounded() and harm < 1:
                polished = replace(run, draws=draws).report(polish_steps=number)
                return self.finish(polished, None)
        return self.finish(run, None)

    def _descend(
        self, run: Run, density: SparingDensity
    ) -> tuple[Run, list[_Candidate]]:
        """The steps, and the clouds to choose from, with the best first."""
        settings, start = self._job.settings, density.known
        floor = max(math.sqrt(misfit(start).max()), _MIN_FLOOR)
        goal = _SHARE_OF_THE_FLOOR * floor / math.sqrt(settings.num_draws)
        count, is_fixed = _MAX_STEPS, settings.num_steps is not None
        if settings.num_steps is not None:
            count = max(settings.num_steps - run.num_steps, 0)

        best, fallbacks = _Candidate(0, start, math.inf), []
        records: list[float] = []
        last_residual = math.inf
        steps = self._flow.steps(start, density.whitening, density, settings.step_size)
        for number, step in enumerate(islice(steps, count), 1):
            run = run.charge(*density.take_cost())
            if not step.white.is_bounded():
                break  # at a wall, where Stein's identity does not hold
            run = self._job.log_step(run, density.to_draws(step.white), step.stats)
            # A cloud that swings through the target shows a small residual only once.
            residual = math.sqrt(step.residual * last_residual)
            latest = _Candidate(number, step.white, residual)
            if is_fixed or latest.residual < best.residual:
                best = latest
            if number == _FALLBACK_STEP:
                fallbacks = [latest]
            last_residual, records = step.residual, [*records, best.residual]
            is_spent = run.cost.gradients + 2 * settings.num_draws > _MAX_GRADIENTS
            is_done = best.residual < goal or _has_stalled(records, step.memory)
            if (is_done or is_spent) and number >= _MIN_STEPS and not is_fixed:
                break
        return run, [best, *(c for c in fallbacks if c.number < best.number)]


def _has_stalled(records: list[float], memory: float) -> bool:
    """``records`` are the least residuals so far, after each step."""
    steps = max(round(_PATIENCE * memory), _MIN_PATIENCE)
    before = records[-1 - steps] if len(records) > steps else math.inf
    return records[-1] > (1 - _MIN_PROGRESS) * before
