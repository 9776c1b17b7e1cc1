"""The adaptive kernel's steps for a whole run. Each chain is a cloud of its own."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from blackjax_asvgd._adaptive import (
    AdaptiveASVGDInfo,
    AdaptiveASVGDState,
    adaptive_transition,
    first_state,
)
from blackjax_asvgd._recipe.alone.mover import Mover, Moving, Step
from blackjax_asvgd._run import Cloud

Stepped = tuple[AdaptiveASVGDState, AdaptiveASVGDInfo]
Stepper = Callable[[int, AdaptiveASVGDState], Stepped]  # for the chain with that number


class Flow(Mover[AdaptiveASVGDState]):
    steps_per_round = 12

    def at_rest(self, cloud: Cloud) -> AdaptiveASVGDState:
        state = first_state(cloud.position)._replace(
            logdensity=cloud.logdensity, logdensity_grad=cloud.gradient
        )
        if self.settings.step_size is None:
            return state
        size = np.full_like(state.step_size, self.settings.step_size)
        return state._replace(step_size=size)

    def has_settled(self, memory: AdaptiveASVGDState) -> bool:
        return self.settings.num_steps is None and bool(memory.settled.all())

    def steps(
        self, rng: np.random.Generator, moving: Moving[AdaptiveASVGDState], count: int
    ) -> Iterator[Step[AdaptiveASVGDState]]:
        step, chains = self._stepper(rng, moving), range(self.settings.num_chains)
        for _ in range(count):
            states = (jax.tree.map(itemgetter(n), moving.memory) for n in chains)
            with self.job.meter.side_by_side():
                each = [*map(step, chains, states)]
            state, info = jax.tree.map(lambda *parts: np.stack(parts), *each)
            stats = {
                "step_size": moving.memory.step_size.astype(float),
                "force_norm": info.force_norm.astype(float),
                "restarts": info.gradient_restart.astype(float),
            }
            cloud = Cloud(state.particles, state.logdensity, state.logdensity_grad)
            moving = moving._replace(cloud=cloud, memory=state)
            self.job.meter.add(0, 0, info.nonfinite.sum())
            yield Step(moving, stats)
            if self.has_settled(state):
                return

    def _stepper(self, rng: np.random.Generator, moving: Moving[Any]) -> Stepper:
        """For the round that starts at ``moving``."""
        evaluate, size = self.job.evaluate, self.settings.step_size
        return lambda _, state: adaptive_transition(state, evaluate, step_size=size)
