"""The adaptive kernel's steps on minibatches, with a control variate."""

from typing import Any

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._adaptive import AdaptiveASVGDState, adaptive_transition
from blackjax_asvgd._basics import map_blocks
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._recipe.alone.flow import Flow, Stepped, Stepper
from blackjax_asvgd._recipe.alone.mover import Moving
from blackjax_asvgd._recipe.clouds import example_cloud
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._run import Cloud

# Minibatch noise would shrink the secant to nothing. So the step size times the force's
# mean square is held at this level, at which the noise shakes the cloud by about a
# twentieth of an sd.
_NOISE_LEVEL, _MAX_STEP_SIZE = 0.005, 0.1
_SMOOTHING = 0.9  # the share of the step size's inverse that a step keeps


class MinibatchFlow(Flow):
    steps_per_round = 40
    tolerance = 0.1  # minibatches never come to rest

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        assert job.target.minibatches is not None
        (program, self._draw), mesh = job.target.minibatches, job.moves.mesh

        def estimate(data: Any, shared: Any, cloud: Array) -> tuple[Array, Array]:
            anchor, batch = shared
            batched = jax.vmap(lambda row: program.call(data, row, batch))
            values, gradients = map_blocks(batched, program.block_size(mesh), cloud)
            # Near the anchor, the batch's error is nearly constant.
            error = program.call(data, anchor.position, batch)[1] - anchor.gradient
            return values, gradients - error

        cloud = example_cloud(job.target, job.settings.num_particles)
        shared = cloud.take(0), self._draw(np.random.default_rng(0))
        self._estimate = Compiled(estimate, program.data, shared, cloud.position, mesh)

    def at_rest(self, cloud: Cloud) -> AdaptiveASVGDState:
        state = super().at_rest(cloud)
        size = self.settings.step_size or _MAX_STEP_SIZE
        return state._replace(step_size=np.full_like(state.step_size, size))

    def next_whitening(self, moving: Moving[Any]) -> Moving[Any]:
        """Noisy gradients would spoil the start's."""
        return moving

    def made_exact(self, cloud: Cloud) -> Cloud:
        return self.job.density(cloud.position)

    def _stepper(self, rng: np.random.Generator, moving: Moving[Any]) -> Stepper:
        anchors = self.job.density(moving.cloud.position.mean(axis=1))

        def step(chain: int, state: AdaptiveASVGDState) -> Stepped:
            estimate = self._estimate.given((anchors.take(chain), self._draw(rng)))
            self.job.meter.add(len(state.particles))
            state, info = adaptive_transition(
                state, estimate, whitening=moving.whitening, step_size=state.step_size
            )
            if self.settings.step_size is None:
                noise = info.force_norm**2 / len(self.job.centre) / _NOISE_LEVEL
                size = 1 / (_SMOOTHING / state.step_size + (1 - _SMOOTHING) * noise)
                state = state._replace(step_size=np.fmin(size, _MAX_STEP_SIZE))
            return state, info

        return step
