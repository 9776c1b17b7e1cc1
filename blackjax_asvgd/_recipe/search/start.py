"""The first particles: from the search, from the user, or from an earlier run."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._fitting import Whitening, repair
from blackjax_asvgd._recipe.clouds import rounded, whitening_of
from blackjax_asvgd._recipe.coordinates.base import as_draws
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.hills import Hill
from blackjax_asvgd._recipe.search.paths import (
    NoFiniteStartError,
    Search,
    scatter_seeds,
    search,
    with_given_points,
)
from blackjax_asvgd._run import Cloud, Run, Stage

_TIED_SHARE = 0.01  # of the particles, above which a coordinate counts as not spread
_SPREAD = 0.3  # of the fitted scatter


class Started(NamedTuple):
    cloud: Cloud  # (chain, particle, ...), at home
    whitening: Whitening
    hills: Sequence[Hill]  # the first chain is on the first
    num_steps: int  # of the climb


class Start(Stage[Started]):
    """A narrow start yields only the walkers, and not a whole cloud."""

    name = "start"

    def __init__(self, job: Job, *, is_narrow: bool, keeps_draws: bool = False) -> None:
        self._job, self._is_narrow, self._keeps_draws = job, is_narrow, keeps_draws

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job, target, settings = self._job, self._job.target, self._job.settings
        points, given = target.given_points, target.given_cloud
        if run.draws is not None:
            given = np.concatenate(run.draws.position)
            points = rng.permutation(given)
        seeds = scatter_seeds(job.centre, target.unbounded, job.widths.search_paths)
        if points is not None:
            seeds = with_given_points(seeds, job.to_home(points))
        if given is not None:
            given = job.to_home(given)
        try:
            num_chains = (
                1 if job.seeks_modes or settings.relabel else settings.num_chains
            )
            found = search(rng, job.evaluate, seeds, num_chains)
            # Each has a stream of its own, so that recording changes no draws.
            narrow, wide = (
                partial(self._scatter, r, found, given) for r in rng.spawn(2)
            )
            if not self._is_narrow or settings.record_every:
                cloud, failures = wide(settings.num_particles)
                if settings.record_every and not run.paths:
                    run = replace(run, paths=(job.to_model(cloud.position),))
            if self._is_narrow:
                cloud, failures = narrow(job.widths.walkers // settings.num_chains)
        except NoFiniteStartError:
            point = seeds.centres[0] + seeds.radii[0] * rng.uniform(
                -1, 1, len(target.centre)
            )
            reason = (
                target.explain_failure(job.to_model(point)) + target.precision_advice
            )
            raise ValueError(reason) from None

        job.meter.add(0, 0, found.num_redrawn + failures)
        if not self._keeps_draws:
            draws = as_draws(job.home, cloud).filled(settings.num_particles)
            run = replace(run.without_findings(), draws=draws)
        if not cloud.is_bounded():
            return job.diverged(run)
        whitening = rounded(found.fits[0].gaussian, target.centre.dtype)
        if not self._is_narrow:
            whitening = whitening_of(cloud, target.centre.dtype)
        fits = found.fits[0], *found.others
        hills = [Hill(fit.gaussian, fit.elbo, fit.gaussian.shift) for fit in fits]
        return self.finish(run, Started(cloud, whitening, hills, found.num_steps))

    def _scatter(
        self,
        rng: np.random.Generator,
        found: Search,
        given: np.ndarray | None,
        count: int,
    ) -> tuple[Cloud, int]:
        """``count`` particles for each chain, and how many were not finite."""
        settings, dimension = self._job.settings, len(self._job.target.centre)
        noise = rng.normal(size=(settings.num_chains, count, dimension))
        pairs = zip(cycle(found.fits), noise)
        clouds = np.stack([fit.gaussian.to_position(z) for fit, z in pairs])
        if given is not None:
            whole = np.resize(given, (len(noise), settings.num_particles, dimension))
            clouds = _spread(whole[:, evenly(settings.num_particles, count)], clouds)
        repaired = (repair(self._job.evaluate, cloud) for cloud in clouds)
        *arrays, failures = zip(*repaired, strict=True)
        if np.isinf(arrays[1]).any():
            raise NoFiniteStartError
        return Cloud(*map(np.stack, arrays)), sum(failures)


def _spread(clouds: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Part identical particles, which repulsion never would, by the fitted scatter."""
    scatter = fitted - fitted.mean(axis=1, keepdims=True)
    ordered = np.sort(clouds, axis=1)
    ties = (ordered[:, 1:] == ordered[:, :-1]).mean(axis=1, keepdims=True)
    return clouds + _SPREAD * (ties > _TIED_SHARE) * scatter
