"""ASVGD takes the Monte Carlo noise out of the gathered cloud's marginals."""

import math
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._checks import Reference
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.coordinates.base import is_same_map
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.weigh import Mode, Weigh
from blackjax_asvgd._recipe.polish.extrapolation import ExtrapolatedDensity
from blackjax_asvgd._recipe.polish.refitting import refit_whitening
from blackjax_asvgd._recipe.polish.steps import polish_steps
from blackjax_asvgd._run import Draws, LateStage, Run

_MIN_STEPS, _MAX_STEPS = 8, 60  # quantiles need the first, though means need fewer
_MIN_PROGRESS, _PATIENCE = 0.15, 4  # the residual must fall by a share in so many steps
_MIN_DRAWS = 24  # of a mode: about two for each of the kernel's features on a line
_TOUCHING = 1e-3  # the share of a mode that lies in other territories
# What no kernel removes is about the misfit's root times the Monte Carlo error. Steps
# stop helping once the residual is this share of that.
_SHARE_OF_THE_FLOOR, _MIN_FLOOR = 0.2, 0.2
_MAX_CHANGE, _MAX_FALL = 0.5, 0.15  # of the draws' log densities, in sds of those
_FALLBACK_STEP = 3  # whose cloud is kept, in case the later steps do harm


class _Candidate(NamedTuple):
    number: int  # of its step
    white: Draws
    residual: float


class Polish(LateStage[None]):
    """On some targets it adds a bias, so it ends on a cloud that shows none.

    A round is one mode. The heaviest comes last, and only its steps are logged.
    """

    name = "polish"

    def __init__(self, job: Job) -> None:
        self._job = job

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        if EachMode.state(run).keeps_draws:
            return self.finish(run, None)
        modes = Weigh(self._job).modes(run)
        number = len(modes) - 1 - run.round
        run = self._polished(rng, run, number, modes[number])
        return self.go_on(run, None) if number else self.finish(run, None)

    def _polished(
        self, rng: np.random.Generator, run: Run, number: int, mode: Mode
    ) -> Run:
        job, reference = mode.job, mode.sampled.reference
        assert reference is not None
        # What the whitening costs is the walkers', as far as their budget goes.
        before = job.meter.cost.gradients - mode.cost.gradients
        if (density := _prepared(rng, mode, run.draws_in(number))) is None:
            return run
        gaps, drift = _departure(job, reference, run.draws_in(number))
        levels, now = density.known.logdensity, job.meter.cost.gradients
        limit = now + budgets.MODE - min(now - before, budgets.WALKERS)
        run, candidates = self._descend(run, number, density, limit)
        for num_steps, white, _ in candidates:
            true = density.made_true(white)
            if true is None or not _stays_on_ridges(levels, true.logdensity):
                continue
            draws = density.to_draws(true)
            new_gaps, new_drift = _departure(job, reference, draws)
            harm = reference.harm(gaps, new_gaps, job.features.columns)
            # Other sites follow `var_names`, so they count only if they fail the check.
            if harm < 1 and new_drift < max(drift, 1):
                run = run.with_draws_in(number, draws)
                return run if number else run.report(polish_steps=num_steps)
        return run

    def _descend(
        self, run: Run, mode: int, density: ExtrapolatedDensity, limit: int
    ) -> tuple[Run, list[_Candidate]]:
        """The steps, and the clouds to choose from, with the best first."""
        settings, start = self._job.settings, Draws.of(density.known)
        num_draws = len(start.position)
        floor = max(math.sqrt(density.misfit), _MIN_FLOOR)
        goal = _SHARE_OF_THE_FLOOR * floor / math.sqrt(num_draws)
        count, is_fixed = _MAX_STEPS, settings.num_steps is not None
        if settings.num_steps is not None:
            count = max(settings.num_steps - run.num_steps, 0)

        best, fallbacks = _Candidate(0, start, math.inf), []
        records: list[float] = []
        steps = polish_steps(density, settings.step_size)
        for number, step in enumerate(islice(steps, count), 1):
            if not step.white.is_bounded():
                break  # at a wall, where Stein's identity does not hold
            white = Draws.of(step.white)
            if mode == 0:
                rise = white.logdensity - start.logdensity
                run = self._logged(run, density, white, rise, step.stats)
            latest = _Candidate(number, white, step.residual)
            # Among clouds that meet the goal, the later has the better quantiles.
            if is_fixed or (number > 1 and latest.residual < max(best.residual, goal)):
                best = latest
            if number == _FALLBACK_STEP:
                fallbacks = [latest]
            records.append(best.residual)
            is_spent = self._job.meter.cost.gradients + 2 * num_draws > limit
            is_done = best.residual < goal or _has_stalled(records)
            if (is_done or is_spent) and number >= _MIN_STEPS and not is_fixed:
                break
        return run, [best, *(c for c in fallbacks if c.number < best.number)]

    def _logged(
        self,
        run: Run,
        density: ExtrapolatedDensity,
        white: Draws,
        rise: np.ndarray,
        stats: Any,
    ) -> Run:
        """With the Jacobians of the start, since the map can cost as much as a step."""
        assert run.draws is not None
        logdensity, draws = run.draws.logdensity.astype(float), run.draws
        logdensity[run.is_in(0)] += rise
        if self._job.settings.record_every:  # or else the positions are not looked at
            draws = run.with_draws_in(0, density.to_draws(white)).draws or draws
        return self._job.log_step(run, draws._replace(logdensity=logdensity), stats)


def _prepared(
    rng: np.random.Generator, mode: Mode, rough: Draws
) -> ExtrapolatedDensity | None:
    """The mode's draws in white coordinates, unless they cannot be polished."""
    job, sampled = mode.job, mode.sampled
    coordinates, count = sampled.walkers.coordinates, len(rough.position)
    if count < min(_MIN_DRAWS, job.settings.num_draws):
        return None
    z = coordinates.from_model(rough.position)
    is_at_home = is_same_map(coordinates, job.home)
    if not is_at_home and job.log_share(z, coordinates).mean() < -_TOUCHING:
        return None  # see `Job.share_gradient`
    cloud = job.local_density(z, coordinates)
    whitening = refit_whitening(rng, job, sampled, cloud)
    return ExtrapolatedDensity(job, coordinates, whitening, cloud)


def _departure(
    job: Job, reference: Reference, draws: Draws
) -> tuple[np.ndarray, float]:
    """From the walkers' history: each feature's gaps, and the largest drift."""
    gaps, count = reference.gaps(job.features(draws)), len(draws.position)
    return gaps, (gaps / reference.allowed(count, job.features.columns)).max()


def _stays_on_ridges(before: np.ndarray, after: np.ndarray) -> bool:
    """Leaving a thin ridge lowers the log densities, though no mean or sd shows it.

    In many dimensions a sound polish may change each of them, or their mean, as much.
    """
    changes = (after - before) / (before.std() + 1e-300)
    return bool(np.mean(changes**2) < _MAX_CHANGE**2 or changes.mean() > -_MAX_FALL)


def _has_stalled(records: list[float]) -> bool:
    """``records`` are the least residuals so far, after each step."""
    before = records[-1 - _PATIENCE] if len(records) > _PATIENCE else math.inf
    return records[-1] > (1 - _MIN_PROGRESS) * before
