"""The walkers of one mode: a small run of its own, from warm-up to a mixed history."""

from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.coordinates.base import Coordinates
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.hmc import Walkers, walkers_layout
from blackjax_asvgd._recipe.search.hills import Hill
from blackjax_asvgd._recipe.search.paths import repair
from blackjax_asvgd._recipe.stages.mixing import Mix, Mixed, mixed_layout
from blackjax_asvgd._recipe.stages.warm_up import WarmUp
from blackjax_asvgd._recipe.whitening import rounded
from blackjax_asvgd._run import Cloud, Cost, Draws, Layout, Run, Stage

_SPARE_SHARE = 3.0  # a factor, since a mode's share is at first only a guess
_NO_COST = Cost()


class Visit(NamedTuple):
    hill: int  # its number
    share: float  # of the mass: a guess
    warming: Walkers | None = None
    mixed: Mixed | None = None
    stage: int = 0
    round: int = 0
    cost: Cost = _NO_COST

    @property
    def is_over(self) -> bool:
        return self.mixed is not None and self.mixed.reference is not None

    def among(self, job: Job, cloud: Cloud, whitening: Whitening) -> "Visit":
        """With a walker at each particle."""
        walkers = Walkers(cloud.reshape(-1), job.coordinates.as_written, whitening)
        return self._replace(warming=walkers)

    def around(self, rng: np.random.Generator, job: Job, hill: Hill) -> "Visit":
        """With walkers from the hill's Gaussian, but none in another territory."""
        noise = rng.normal(size=(job.widths.walkers, len(hill.summit)))
        position, evaluate = hill.gaussian.to_position(noise), job.open_tab()
        is_own = job.log_share(position, job.coordinates.as_written) > np.log(0.5)
        position[~is_own] = position[0] = (
            hill.summit if hill.is_peak else hill.gaussian.shift
        )
        cloud = Cloud(*repair(rng, evaluate, position)[:3])
        whitening = rounded(hill.gaussian, job.target.centre.dtype)
        return self.among(job, cloud, whitening)._replace(cost=evaluate.cost)


def visit_layout(coordinates: Coordinates) -> Layout:
    return Layout(
        Visit,
        *("hill", "share", "stage", "round"),
        warming=walkers_layout(coordinates),
        mixed=mixed_layout(coordinates),
        cost=Layout(Cost, "gradients", "sequential", "nonfinite"),
    )


class Visitor:
    """``goal`` is the effective sample size to reach in every mode."""

    def __init__(self, job: Job, goal: float, *, supplies_draws: bool) -> None:
        self._job, self._goal, self._supplies_draws = job, goal, supplies_draws

    def label(self, visit: Visit) -> str:
        return self._stages(self._job, visit)[visit.stage].name

    def expected_gradients(self, visit: Visit | None) -> int:
        visit = visit or Visit(0, 1.0)
        stages = self._stages(self._job, visit)[visit.stage :]
        return sum(stage.expected_gradients(_as_run(visit)) for stage in stages)

    def advance(
        self, rng: np.random.Generator, job: Job, visit: Visit
    ) -> tuple[Visit, Draws | None]:
        """One round, and the draws so far if it supplies them."""
        run = self._stages(job, visit)[visit.stage].advance(rng, _as_run(visit))
        return visit._replace(
            warming=run.states[WarmUp.name],
            mixed=run.states.get(Mix.name),
            stage=run.stage,
            round=run.round,
            cost=run.cost,
        ), run.draws

    def _stages(self, job: Job, visit: Visit) -> list[Stage[Any]]:
        share = min(_SPARE_SHARE * visit.share + 1e-3, 1)
        warm_up = WarmUp(job, supplies_draws=self._supplies_draws)
        mix = Mix(job, warm_up, self._goal, share, supplies_draws=self._supplies_draws)
        return [warm_up, mix]


def _as_run(visit: Visit) -> Run:
    states = {WarmUp.name: visit.warming, Mix.name: visit.mixed}
    begun = {name: state for name, state in states.items() if state is not None}
    return Run(cost=visit.cost, stage=visit.stage, round=visit.round, states=begun)
