"""Fitting a posterior again with other weights on its rows of data, from the first fit.

Mostly it hardly moves. Then ASVGD carries the first fit's walkers over, and they go on
with their coordinates and their tuning. Otherwise only the particles serve.
"""

import zlib
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from blackjax_asvgd._adaptive import adaptive_transition, first_state
from blackjax_asvgd._basics import evenly
from blackjax_asvgd._devices import single_threaded_blas
from blackjax_asvgd._recipe import methods
from blackjax_asvgd._recipe.clouds import rounded, whitening_of
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.survey import Survey
from blackjax_asvgd._recipe.search.exploration import Exploration
from blackjax_asvgd._recipe.search.hills import Hill
from blackjax_asvgd._recipe.search.structure import FindStructure, Found, find_structure
from blackjax_asvgd._recipe.walkers.visit import RunawayError, Visit
from blackjax_asvgd._recipe.walkers.warm_up import warm_up
from blackjax_asvgd._run import Cloud, Cost, Draws, Method, Run, run_to_end

# A coordinate that keeps less than this share of its precision is twice as wide. It may
# then reach into a funnel that the map does not know, or into another mode.
_MIN_PRECISION = 0.25
# ASVGD has arrived once the walkers' mean is this near, in sds, as that of as many
# exact draws would be. More steps than these would cost as much as a warm-up.
_ARRIVED, _MAX_STEPS = 0.1, 16


class Refits:
    def __init__(self, job: Job, position: np.ndarray, is_simple: bool) -> None:
        """For rows of a fit's draws. A simple fit is right, and has one mode."""
        self.job, self.position, self._is_simple = job, position, is_simple

    def run(self, weights: np.ndarray, progress_bar: bool, title: str) -> Run:
        """Its cost is its own. It has no verdict after Ctrl-C."""
        job, meter = self.job.weighted(weights), self.job.meter
        seed = [*job.settings.seed, zlib.crc32(weights.tobytes())]

        def to_end(job: Job, run: Run) -> Run:
            run = replace(run, cost=meter.cost)
            return run_to_end(_method(job), run, seed, progress_bar, title=title)

        with np.errstate(all="ignore"), single_threaded_blas():
            first = self._first
            meter.cost = Cost()
            run = first and _carried_over(job, first)
        if run:
            run = to_end(job._replace(seeks_modes=False), run)
            if run.verdict is None or run.verdict.label == "ok":
                return run.report(warm_start="walkers")
        count = job.settings.num_draws
        rows = self.position[evenly(len(self.position), count)]
        draws = Draws(rows[None], np.zeros((1, count)))
        return to_end(job, Run(draws).report(warm_start="particles"))

    @cached_property
    def _first(self) -> tuple[Found | None, Visit] | None:
        """The coordinates of the first fit, and warm walkers, if it is simple."""
        if not self._is_simple:
            return None
        job, rng = self.job, np.random.default_rng(self.job.settings.seed)
        if found := find_structure(rng, job):
            job = job.following(*found)
        cloud = job.evaluated(self.position, job.settings.num_draws, job.home)
        whitening = whitening_of(cloud, job.target.centre.dtype)
        cloud = cloud.take(evenly(len(cloud.position), job.widths.walkers))
        visit = Visit(0, 1.0, Walkers(cloud, job.home, whitening))
        try:
            while not visit.is_warm:
                visit, _ = warm_up(rng, job, visit)
        except RunawayError:
            return None
        return found, visit


def _carried_over(job: Job, first: tuple[Found | None, Visit]) -> Run | None:
    """A run that begins with the walkers, unless they do not serve this job."""
    found, visit = first
    job, walkers = job.following(*found) if found else job, visit.walkers
    old, new = walkers.cloud, job.density(walkers.cloud.position, walkers.coordinates)
    centred = old.gradient - old.gradient.mean(axis=0)
    kept = np.sum(new.gradient * centred, axis=0) / np.sum(centred**2, axis=0)
    if not (new.is_bounded() and np.all(kept > _MIN_PRECISION)):
        return None
    wider = walkers.whitening._replace(scale=walkers.whitening.scale / np.sqrt(kept))
    whitening = rounded(wider, job.target.centre.dtype)
    walkers = walkers._replace(cloud=new, whitening=whitening)
    if (moved := _moved(job, walkers)) is None:  # they repeat their last window
        visit = Visit(0, 1.0, walkers, windows=visit.windows - 1)
    else:
        visit = visit._replace(walkers=walkers._replace(cloud=moved))
    hill = Hill(walkers.whitening, 0.0, walkers.whitening.shift, is_mode=True)
    survey = Survey(Exploration([hill], 0), [visit])
    states = {FindStructure.name: found, EachMode.name: survey}
    return Run(stage=_method(job).place_of(EachMode.name), states=states)


def _moved(job: Job, walkers: Walkers) -> Cloud | None:
    """By ASVGD, if it arrives. Draws that recalled a left-out row would flatter it."""
    state, whitening = first_state(walkers.cloud.position), walkers.whitening
    evaluate = job.moves.through(walkers.coordinates)
    for _ in range(_MAX_STEPS):
        state, _ = adaptive_transition(state, evaluate, whitening=whitening)
        cloud = Cloud(state.particles, state.logdensity, state.logdensity_grad)
        pull = whitening.gradient_to_white(cloud.gradient.mean(axis=0))
        if np.abs(pull).max() < _ARRIVED:
            return cloud
    return None


def _method(job: Job) -> Method:
    return Method(partial(methods.refit_stages, job), methods.REVISION, job.meter)
