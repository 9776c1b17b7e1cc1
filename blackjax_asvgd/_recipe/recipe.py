"""Choosing a call's method, and building the parts that its stages share."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._devices import single_threaded_blas
from blackjax_asvgd._recipe import methods
from blackjax_asvgd._recipe.alone.baselines import BASELINES, Baseline
from blackjax_asvgd._recipe.alone.flow import Flow
from blackjax_asvgd._recipe.alone.minibatch_flow import MinibatchFlow
from blackjax_asvgd._recipe.alone.mover import Mover
from blackjax_asvgd._recipe.features import Features
from blackjax_asvgd._recipe.going_on import taken_up
from blackjax_asvgd._recipe.hmc.moves import Moves
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.refits import Refits
from blackjax_asvgd._recipe.search.start import Start
from blackjax_asvgd._recipe.search.structure import Found, find_structure
from blackjax_asvgd._recipe.warm_start import warm_run
from blackjax_asvgd._recipe.widths import choose_widths
from blackjax_asvgd._run import (
    Contents,
    Meter,
    Method,
    Run,
    Settings,
    Target,
    with_states,
)

METHODS = ("asvgd", *BASELINES)
EXTERNAL = "external"  # the method of draws that the user made
_WARM_STREAM, _STRUCTURE_STREAM = 2**31 + 1, 2**31 + 2  # of random numbers


def is_default(target: Target, settings: Settings) -> bool:
    """Whether walkers supply the draws, and ASVGD polishes them."""
    return settings.method == "asvgd" and settings.refresh and not target.minibatches


class Recipe:
    """Building one starts the compiling of all that does not wait for the map.

    ``method`` is what the settings ask for. ``review`` only judges a run's draws.
    """

    def __init__(self, target: Target, settings: Settings, mesh: Mesh | None) -> None:
        is_asvgd, meter = settings.method == "asvgd", Meter()
        uses_minibatches = is_asvgd and target.minibatches is not None
        is_exact = is_default(target, settings)
        widths = choose_widths(target.density, settings, mesh, uses_minibatches)
        moves = Moves(target, widths, mesh, meter)
        self.density = moves.evaluate
        features = Features(target, settings.num_particles)
        self._job = job = Job(
            target,
            settings,
            widths,
            moves,
            target.centre,
            features,
            is_exact=is_exact,
            seeks_modes=is_exact and target.given_points is None,
        )

        kind = MinibatchFlow if uses_minibatches else Flow if is_asvgd else Baseline
        movers: dict[Moves, Mover[Any]] = {}

        def mover_for(job: Job) -> Mover[Any]:
            """One for each map, which keeps its compiled code."""
            if job.moves not in movers:
                movers[job.moves] = kind(job)
            return movers[job.moves]

        stages = review = partial(methods.review_stages, job, uses_minibatches)
        if is_exact:
            stages = partial(methods.default_stages, job)
        elif settings.method != EXTERNAL:
            stages = partial(methods.lone_stages, job, mover_for, uses_minibatches)
        self.method = Method(stages, methods.REVISION, meter)
        self.review = Method(review, methods.REVISION, meter)
        self._compiled = [each.compiled for each in (*moves.programs, features.outputs)]

    def structure(self) -> Found | None:
        """The search for conditional coordinates, outside of any run."""
        rng = np.random.default_rng([*self._job.settings.seed, _STRUCTURE_STREAM])
        with np.errstate(all="ignore"), single_threaded_blas():
            return find_structure(rng, self._job)

    def resumed(self, saved: Contents) -> Run | None:
        """The saved run with its states, unless another recipe or mesh made them."""
        run = with_states(saved, self.method)
        if run is None or not self._has_walkers_of(run):
            return None
        return taken_up(self._job, self.method, run)

    def warmed(self, saved: Contents) -> Run:
        """A new run that begins where that one has ended."""
        rng = np.random.default_rng([*self._job.settings.seed, _WARM_STREAM])
        with np.errstate(all="ignore"), single_threaded_blas():
            run = warm_run(rng, self._job, self.method, saved)
        return replace(run, cost=self._job.meter.cost)

    def refits(self, position: np.ndarray, is_simple: bool) -> Refits:
        return Refits(self._job, position, is_simple)

    def _has_walkers_of(self, run: Run) -> bool:
        job, clouds = self._job, []
        if job.is_exact and Start.name in run.states:
            clouds.append(run.states[Start.name].cloud)
        if survey := run.states.get(EachMode.name):
            visits = filter(None, [*survey.visits, survey.inherited])
            clouds += [visit.walkers.cloud for visit in visits]
        return all(cloud.logdensity.size == job.widths.walkers for cloud in clouds)

    def wait_for_compiler(self) -> None:
        for compiled in self._compiled:
            compiled.wait()
