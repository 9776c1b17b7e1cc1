"""Telling other modes from other parts of the same mode."""

from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.stages.mixing import Mix
from blackjax_asvgd._recipe.stages.start import Start
from blackjax_asvgd._recipe.stages.warm_up import gather
from blackjax_asvgd._run import Layout, Run, Stage

_MOVES, _MAX_WINDOWS = 16, 4
_MAX_GRADIENTS = 400  # in a row, after which no other window begins
# In white coordinates: a point is apart if it is this far from the walkers' centre,
# and if in its direction none of their draws came this near to it.
_FAR, _NEAR = 2.0, 1.0


class Unreached(NamedTuple):
    optima: np.ndarray  # (any, d)


class OtherModes(Stage[Unreached]):
    """Keeps only the optima from which exact MCMC does not lead to the walkers.

    Along a funnel the start meets points that look like modes of their own. Walkers
    that set out from those soon join the rest.
    """

    name = "other modes"
    layout = Layout(Unreached, "optima")

    def __init__(self, job: Job, start: Start, mix: Mix) -> None:
        self._job, self._start, self._mix = job, start, mix

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job, mixed = self._job, self._mix.state(run)
        walkers, optima = mixed.walkers, self._start.state(run).optima

        def to_white(position: np.ndarray) -> np.ndarray:
            z = job.coordinates.from_model(position, walkers.form)
            return walkers.whitening.to_white(z)

        # A lone optimum is where the walkers set out from.
        if len(optima) == 1 and job.target.given_points is None:
            return self.finish(run, Unreached(optima[:0]))
        visited = to_white(np.concatenate(gather(mixed.history, job.settings).position))
        optima = optima[_is_apart(visited, to_white(optima))]
        if len(optima) == 0:
            return self.finish(run, Unreached(optima))

        origins = evenly(len(optima), job.widths.walkers)
        points = job.density(
            job.coordinates.from_model(optima, walkers.form), walkers.form
        )
        walkers = walkers._replace(cloud=points.take(origins), age=0)
        run, limit = run.charge(len(optima), 1), run.cost.sequential + _MAX_GRADIENTS
        for _ in range(_MAX_WINDOWS):
            walk = job.hmc.walk(rng, walkers, _MOVES, is_strict=False)
            run, walkers = run.charge(*walk.cost), walk.walkers
            white = walkers.whitening.to_white(walk.history.position).mean(axis=1)
            centres = [white[origins == n].mean(axis=0) for n in range(len(optima))]
            is_apart = _is_apart(visited, np.stack(centres))
            if not is_apart.any() or run.cost.sequential > limit:
                break
        return self.finish(run, Unreached(optima[is_apart]))


def _is_apart(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    offsets = points - rows.mean(axis=0)
    distances = np.linalg.norm(offsets, axis=1) + 1e-300
    along = (rows - rows.mean(axis=0)) @ offsets.T / distances
    return (distances > _FAR) & (np.abs(along - distances).min(axis=0) > _NEAR)
