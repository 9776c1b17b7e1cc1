"""A method's own steps, in rounds, until the cloud has arrived."""

from dataclasses import replace
from functools import partial

import numpy as np

from blackjax_asvgd._checks import has_settled
from blackjax_asvgd._recipe.alone.mover import Memory, Mover, Moving
from blackjax_asvgd._recipe.coordinates.base import as_draws
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.start import Start
from blackjax_asvgd._run import Cloud, Run, Stage

_MAX_ROUNDS = 40  # a cloud that still moves then is left to the checks


class Transport(Stage[Moving[Memory]]):
    name = "transport"

    def __init__(self, job: Job, mover: Mover[Memory]) -> None:
        self._job, self._mover = job, mover

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job = self._job
        if self.has_begun(run):
            moving = self.state(run)
        else:
            cloud, whitening, *_ = Start.state(run)
            moving = Moving(cloud, whitening, self._mover.at_rest(cloud))
        count, num_steps = self._mover.steps_per_round, job.settings.num_steps
        if num_steps is not None:
            count = min(count, num_steps - run.num_steps)
        before, to_model = moving.cloud, partial(as_draws, job.home)
        steps = self._mover.steps(rng, moving, count)
        for moving, stats in steps:
            run = job.log_step(run, to_model(moving.cloud), stats)

        if not moving.cloud.is_bounded():
            return job.diverged(run)
        moving, end_round = self._mover.next_whitening(moving), self.go_on
        if self._has_arrived(run, before, moving):
            cloud = self._mover.made_exact(moving.cloud)
            moving, end_round = moving._replace(cloud=cloud), self.finish
        return end_round(replace(run, draws=to_model(moving.cloud)), moving)

    def _has_arrived(self, run: Run, before: Cloud, after: Moving[Memory]) -> bool:
        if (num_steps := self._job.settings.num_steps) is not None:
            return run.num_steps >= num_steps
        if self._mover.has_settled(after.memory) or run.round + 1 >= _MAX_ROUNDS:
            return True
        clouds = before.position, after.cloud.position
        return run.round > 0 and has_settled(*clouds, self._mover.tolerance)
