"""The adaptive kernel's steps for a whole run. Each chain is a cloud of its own."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from blackjax_asvgd._adaptive import (
    AdaptiveASVGDInfo,
    AdaptiveASVGDState,
    adaptive_transition,
    first_state,
)
from blackjax_asvgd._basics import map_blocks
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._recipe.alone.mover import Mover, Moving, Step
from blackjax_asvgd._recipe.clouds import example_cloud
from blackjax_asvgd._run import Cloud, Cost, Layout

Stepped = tuple[AdaptiveASVGDState, AdaptiveASVGDInfo]


class Flow(Mover[AdaptiveASVGDState]):
    layout = Layout(
        AdaptiveASVGDState,
        *("particles", "momenta", "restart_counts", "speeds", "step_size", "settled"),
        *("force", "logdensity", "logdensity_grad"),
    )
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
        step = self._stepper(rng, moving)
        for _ in range(count):
            state, info = step(moving.memory)
            stats = {
                "step_size": moving.memory.step_size.astype(float),
                "force_norm": info.force_norm.astype(float),
                "restarts": info.gradient_restart.astype(float),
            }
            arrays = state.particles, state.logdensity, state.logdensity_grad
            cloud = Cloud(*(array.astype(float) for array in arrays))
            moving = moving._replace(cloud=cloud, memory=state)
            self.meter.add(cloud.logdensity.size)
            cost = Cost(cloud.logdensity.size, 1, int(info.nonfinite.sum()))
            yield Step(moving, cost, stats)
            if self.has_settled(state):
                return

    def _compile(self) -> Compiled:
        program, mesh = self.target.density, self.mesh

        def advance(data: Any, _: None, state: AdaptiveASVGDState) -> Stepped:
            batched = jax.vmap(partial(program.call, data))
            evaluate = partial(map_blocks, batched, program.block_size(mesh))
            size = None if self.settings.step_size is None else state.step_size
            return adaptive_transition(state, evaluate, step_size=size)

        return Compiled(advance, program.data, None, self._example(), mesh)

    def _stepper(
        self, rng: np.random.Generator, moving: Moving[AdaptiveASVGDState]
    ) -> Callable[[AdaptiveASVGDState], Stepped]:
        """One step of all chains, for the round that starts at ``moving``."""
        return partial(self.compiled.map_chains, None)

    def _example(self) -> AdaptiveASVGDState:
        return self.at_rest(example_cloud(self.target, self.settings.num_particles))
