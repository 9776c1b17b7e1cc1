"""The first stage: the model's scales, and coordinates that follow them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._run import Run, Stage
from blackjax_asvgd._structure import Conditional, Terms, fit_conditional


class Found(NamedTuple):
    conditional: Conditional
    mode: np.ndarray  # in its coordinates

    @property
    def widths(self) -> np.ndarray:
        """About the posterior's sds in those."""
        widths, bends = np.ones(len(self.mode)), self.conditional.bends
        assert bends
        widths[bends.scales] = bends.widths[:, 0]
        return widths


def without_structure(run: Run) -> Run:
    """Back at the start, as if no structure had been found."""
    states = {FindStructure.name: None}
    return replace(run, draws=None, paths=(), stage=1, round=0, states=states)


def find_structure(rng: np.random.Generator, job: Job) -> Found | None:
    target, (weights,) = job.target, job.target.density.bound
    count = len(weights) - target.num_rows

    def by_terms(rows: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return job.moves.by_terms(rows, np.append(own, weights[count:]))

    terms = Terms(rng, by_terms, count, target.sites, weights.dtype)
    point = target.centre if target.given_points is None else target.given_points[0]
    found = fit_conditional(rng, terms, point.astype(float))
    return found and Found(*found)


class FindStructure(Stage[Found | None]):
    name = "structure"

    def __init__(self, job: Job, is_wanted: bool = True) -> None:
        self._job, self._is_wanted = job, is_wanted and job.settings.reparameterize

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        found = find_structure(rng, self._job) if self._is_wanted else None
        return self.finish(run, found)

    def job(self, run: Run) -> Job:
        """For the later stages."""
        found = run.states.get(self.name)
        return self._job if found is None else self._job.following(*found)
