"""Telling other modes from other parts of the same mode."""

from typing import NamedTuple

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.common import Moving
from blackjax_asvgd._recipe.moves.hmc import ExactMoves, slowest_axes
from blackjax_asvgd._recipe.stages.reference import ReferenceRun
from blackjax_asvgd._recipe.stages.start import Start
from blackjax_asvgd._recipe.whitening import whiten
from blackjax_asvgd._run import Cloud, Layout, Run, Stage

_MAX_MOVES, _MAX_GRADIENTS = 60, 400


class Unreached(NamedTuple):
    optima: np.ndarray  # (any, d)


class OtherModes(Stage[Unreached]):
    """Keeps only the optima from which exact MCMC does not lead to the particles.

    Along a funnel the start meets points that look like modes of their own. Walkers
    that set out from those soon join the rest.
    """

    name = "other modes"
    layout = Layout(Unreached, "optima")

    def __init__(
        self, job: Job, start: Start, reference: ReferenceRun, exact: ExactMoves
    ) -> None:
        self._job, self._start, self._reference, self._exact = (
            job,
            start,
            reference,
            exact,
        )

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        found, optima = self._reference.state(run), self._start.state(run).optima
        whitening = found.whitening
        white = whiten(found.cloud, whitening)
        optima = optima[_is_apart(white, whitening.to_white(optima))]
        if len(optima) == 0:
            return self.finish(run, Unreached(optima))
        rows = np.stack([np.arange(len(optima))] * found.walkers.position.shape[1], 1)
        walkers = whiten(self._job.density(optima).take(rows), whitening)
        _, duration = slowest_axes(white)
        trip = Moving(
            run.charge(len(optima), 1), walkers, whitening, found.leapfrog_size
        )
        for _ in range(_MAX_MOVES):
            trip, _ = self._exact.move(rng, trip, duration)
            apart = _is_apart(white, trip.white.position.mean(axis=1))
            spent = trip.run.cost.sequential - run.cost.sequential
            if not apart.any() or spent > _MAX_GRADIENTS:
                break
        return self.finish(trip.run, Unreached(optima[apart]))


def _is_apart(white: Cloud, points: np.ndarray) -> np.ndarray:
    """Whether no particle is within 1 of each point, seen from the cloud's centre."""
    rows = np.concatenate(white.position)
    offsets = points - rows.mean(axis=0)
    distances = np.linalg.norm(offsets, axis=1) + 1e-300
    along = (rows - rows.mean(axis=0)) @ offsets.T / distances
    return (distances > 2) & (np.abs(along - distances).min(axis=0) > 1)
