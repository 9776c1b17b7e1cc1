"""A method's own steps, in rounds, until the cloud has arrived."""

import math
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from blackjax_asvgd._checks import has_settled
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.common import Memory, Mover, Moving
from blackjax_asvgd._recipe.moves.flow import Flow, Momenta
from blackjax_asvgd._recipe.moves.hmc import (
    FIRST_LEAPFROG_SIZE,
    ExactMoves,
    slowest_axes,
)
from blackjax_asvgd._recipe.stages.start import Start
from blackjax_asvgd._recipe.whitening import WHITENING, Whitening, unwhiten, whiten
from blackjax_asvgd._run import CLOUD, Cloud, Draws, Layout, Run, Stage


class Underway(NamedTuple, Generic[Memory]):
    cloud: Cloud
    whitening: Whitening
    memory: Memory
    num_rounds: int
    leapfrog_size: float


class Transport(Stage[Underway[Memory]]):
    name = "transport"
    max_rounds = 40

    def __init__(self, job: Job, start: Start, mover: Mover[Memory]) -> None:
        self._job, self._start, self._mover = job, start, mover
        self._steps_per_round, self._tolerance = mover.steps_per_round, mover.tolerance
        self._num_steps = job.settings.num_steps
        self.layout = Layout(
            Underway,
            "num_rounds",
            "leapfrog_size",
            cloud=CLOUD,
            whitening=WHITENING,
            memory=mover.layout,
        )

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        before = self.state(run) if self.has_begun(run) else self._set_out(run)
        moving, leapfrog_size = self._prepare(rng, run, before)
        steps_left = (
            math.inf if self._num_steps is None else self._num_steps - run.num_steps
        )
        count = int(min(self._steps_per_round, steps_left))
        for stepped in self._mover.steps(rng, moving, count):
            moving = stepped

        run, cloud = moving.run, unwhiten(moving.white, before.whitening)
        if not cloud.is_bounded():
            return self._job.diverged(run)
        whitening = self._mover.next_whitening(cloud, before.whitening)
        state = Underway(
            cloud, whitening, moving.memory, before.num_rounds + 1, leapfrog_size
        )
        if not self._has_arrived(run, before, state):
            return self.go_on(replace(run, draws=Draws.of(cloud)), state)
        run, cloud = self._mover.made_exact(run, cloud)
        return self.finish(
            replace(run, draws=Draws.of(cloud)), state._replace(cloud=cloud)
        )

    def _set_out(self, run: Run) -> Underway[Memory]:
        cloud, whitening, _ = self._start.state(run)
        memory = self._mover.at_rest(cloud)
        return Underway(cloud, whitening, memory, 0, FIRST_LEAPFROG_SIZE)

    def _prepare(
        self, rng: np.random.Generator, run: Run, state: Underway[Memory]
    ) -> tuple[Moving[Memory], float]:
        white = whiten(state.cloud, state.whitening)
        return Moving(run, white, state.whitening, state.memory), state.leapfrog_size

    def _has_arrived(
        self, run: Run, before: Underway[Memory], after: Underway[Memory]
    ) -> bool:
        if self._num_steps is not None:
            return run.num_steps >= self._num_steps
        settled = has_settled(
            before.cloud.position, after.cloud.position, self._tolerance
        )
        return (settled and after.num_rounds > 1) or after.num_rounds >= self.max_rounds


class RefreshedTransport(Transport[Momenta]):
    """Each round begins with exact moves. The polish gets the last of the steps."""

    max_rounds = 10
    _refresh_moves = 3

    def __init__(self, job: Job, start: Start, flow: Flow, exact: ExactMoves) -> None:
        super().__init__(job, start, flow)
        # The reference run carries on from here, so a rough arrival will do.
        self._exact, self._steps_per_round, self._tolerance = exact, 8, 0.1
        if self._num_steps is not None:
            self._num_steps -= min(12, self._num_steps // 2)

    def _prepare(
        self, rng: np.random.Generator, run: Run, state: Underway[Momenta]
    ) -> tuple[Moving[Momenta], float]:
        white = whiten(state.cloud, state.whitening)
        moving = Moving(run, white, state.whitening, state.leapfrog_size)
        _, duration = slowest_axes(white)
        for _ in range(self._refresh_moves):
            moving, _ = self._exact.move(rng, moving, duration)
        # The particles are elsewhere now, where their old momenta mean nothing.
        momenta = self._mover.at_rest(white)._replace(step_size=state.memory.step_size)
        return Moving(moving.run, moving.white, state.whitening, momenta), moving.memory
