"""The first particles: from the search, from the user, or from an earlier run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.paths import (
    NoFiniteStartError,
    repair,
    scatter_seeds,
    search,
    with_given_points,
)
from blackjax_asvgd._recipe.whitening import WHITENING, Whitening, whitening_of
from blackjax_asvgd._run import CLOUD, Cloud, Draws, Layout, Run, Stage

_TIED_SHARE = 0.01  # of the particles, above which a coordinate counts as not spread
_SPREAD = 0.3  # of the fitted scatter


class Started(NamedTuple):
    cloud: Cloud
    whitening: Whitening
    optima: np.ndarray  # (any, d): where the search found mass


class Start(Stage[Started]):
    name = "start"
    layout = Layout(Started, "optima", cloud=CLOUD, whitening=WHITENING)

    def __init__(self, job: Job, num_runs: int) -> None:
        self._job, self._num_runs = job, num_runs

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        target, settings = self._job.target, self._job.settings
        num_gradients = 0

        def counted(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nonlocal num_gradients
            num_gradients += len(rows)
            return self._job.density.evaluate(rows)

        points, given = target.given_points, target.given_cloud
        if run.draws is not None:
            given = np.concatenate(run.draws.position)
            points = rng.permutation(given)
        shape = settings.num_particles, len(target.centre)
        seeds = scatter_seeds(target.centre, target.unbounded, self._num_runs)
        if points is not None:
            seeds = with_given_points(seeds, points)
        try:
            found = search(rng, counted, seeds, settings.num_chains)
            clouds = np.stack(
                [fit.gaussian.to_position(rng.normal(size=shape)) for fit in found.fits]
            )
            if given is not None:
                clouds = _spread(np.resize(given, clouds.shape), clouds)
            repaired = [repair(rng, counted, cloud) for cloud in clouds]
        except NoFiniteStartError:
            point = seeds.centres[0] + seeds.radii[0] * rng.uniform(-1, 1, shape[1])
            raise ValueError(target.explain_failure(point)) from None

        *arrays, num_calls, num_nonfinite = map(np.stack, zip(*repaired, strict=True))
        cloud = Cloud(*arrays)
        run = run.charge(
            num_gradients,
            found.num_sequential + num_calls.max(),
            found.num_redrawn + num_nonfinite.sum(),
        )
        paths = run.paths or ((cloud.position,) if settings.record_every else ())
        run = replace(run, draws=Draws.of(cloud), paths=paths)
        if not cloud.is_bounded():
            return self._job.diverged(run)
        whitening = whitening_of(cloud, target.centre.dtype)
        return self.finish(run, Started(cloud, whitening, found.optima))


def _spread(clouds: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Part identical particles, which repulsion never would, by the fitted scatter."""
    scatter = fitted - fitted.mean(axis=1, keepdims=True)
    ordered = np.sort(clouds, axis=1)
    ties = (ordered[:, 1:] == ordered[:, :-1]).mean(axis=1, keepdims=True)
    return clouds + _SPREAD * (ties > _TIED_SHARE) * scatter
