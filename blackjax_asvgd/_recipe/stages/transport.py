"""A method's own steps, in rounds, until the cloud has arrived."""

from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from blackjax_asvgd._checks import has_settled
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.common import Memory, Mover, Moving
from blackjax_asvgd._recipe.stages.start import Start
from blackjax_asvgd._recipe.whitening import WHITENING, Whitening, unwhiten, whiten
from blackjax_asvgd._run import CLOUD, Cloud, Draws, Layout, Run, Stage

_MAX_ROUNDS = 40
_USUAL_ROUNDS = 3


class Underway(NamedTuple, Generic[Memory]):
    cloud: Cloud
    whitening: Whitening
    memory: Memory


class Transport(Stage[Underway[Memory]]):
    name = "transport"

    def __init__(self, job: Job, start: Start, mover: Mover[Memory]) -> None:
        self._job, self._start, self._mover = job, start, mover
        self.layout = Layout(
            Underway, cloud=CLOUD, whitening=WHITENING, memory=mover.layout
        )

    def expected_gradients(self, run: Run) -> int:
        settings = self._job.settings
        rounds = max(_USUAL_ROUNDS - run.round * self.has_begun(run), 1)
        steps = rounds * self._mover.steps_per_round
        if settings.num_steps is not None:
            steps = max(settings.num_steps - run.num_steps, 0)
        return steps * settings.num_draws

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        if self.has_begun(run):
            before, whitening, memory = self.state(run)
        else:
            before, whitening, *_ = self._start.state(run)
            memory = self._mover.at_rest(before)
        count, num_steps = self._mover.steps_per_round, self._job.settings.num_steps
        if num_steps is not None:
            count = min(count, num_steps - run.num_steps)
        cloud, moving = before, Moving(whiten(before, whitening), whitening, memory)
        for step in self._mover.steps(rng, moving, count):
            cloud, moving = unwhiten(step.moving.white, whitening), step.moving
            run = self._job.log_step(
                run.charge(*step.cost), Draws.of(cloud), step.stats
            )

        if not cloud.is_bounded():
            return self._job.diverged(run)
        _, whitening, memory = self._mover.next_whitening(moving, cloud)
        end_round = self.go_on
        if self._has_arrived(run, before, cloud):
            run, cloud = self._mover.made_exact(run, cloud)
            end_round = self.finish
        run = replace(run, draws=Draws.of(cloud))
        return end_round(run, Underway(cloud, whitening, memory))

    def _has_arrived(self, run: Run, before: Cloud, after: Cloud) -> bool:
        if (num_steps := self._job.settings.num_steps) is not None:
            return run.num_steps >= num_steps
        settled = has_settled(before.position, after.position, self._mover.tolerance)
        return (settled and run.round > 0) or run.round + 1 >= _MAX_ROUNDS
