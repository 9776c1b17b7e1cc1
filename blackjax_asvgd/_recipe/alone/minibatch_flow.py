"""The adaptive kernel's steps on minibatches, with a control variate."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from blackjax_asvgd._adaptive import AdaptiveASVGDState, adaptive_transition
from blackjax_asvgd._basics import map_blocks
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._fitting import whitening_rank
from blackjax_asvgd._recipe.alone.flow import Flow, Stepped
from blackjax_asvgd._recipe.alone.mover import Moving
from blackjax_asvgd._recipe.clouds import example_cloud, example_whitening
from blackjax_asvgd._recipe.hmc.moves import Density
from blackjax_asvgd._run import Cloud, Meter, Run, Settings, Target

# Minibatch noise would shrink the secant to nothing. So the step size times the force's
# mean square is held at this level, at which the noise shakes the cloud by about a
# twentieth of an sd.
_NOISE_LEVEL, _MAX_STEP_SIZE = 0.005, 0.1
_SMOOTHING = 0.9  # the share of the step size's inverse that a step keeps


class MinibatchFlow(Flow):
    steps_per_round = 40
    tolerance = 0.1  # minibatches never come to rest

    def __init__(
        self,
        target: Target,
        settings: Settings,
        mesh: Mesh | None,
        meter: Meter,
        density: Density,
    ) -> None:
        assert target.minibatches is not None
        (self._program, self._draw), self._density = target.minibatches, density
        super().__init__(target, settings, mesh, meter)

    def at_rest(self, cloud: Cloud) -> AdaptiveASVGDState:
        state = super().at_rest(cloud)
        size = self.settings.step_size or _MAX_STEP_SIZE
        return state._replace(step_size=np.full_like(state.step_size, size))

    def next_whitening(self, moving: Moving[Any]) -> Moving[Any]:
        """Noisy gradients would spoil the start's."""
        return moving

    def made_exact(self, run: Run, cloud: Cloud) -> tuple[Run, Cloud]:
        return run.charge(cloud.logdensity.size, 1), self._density(cloud.position)

    def _compile(self) -> Compiled:
        program, dimension, mesh = self._program, len(self.target.centre), self.mesh

        def advance(data: Any, shared: Any, state: AdaptiveASVGDState) -> Stepped:
            whitening, anchor, batch = shared

            def estimate(cloud: Array) -> tuple[Array, Array]:
                batched = jax.vmap(lambda row: program.call(data, row, batch))
                values, gradients = map_blocks(batched, program.block_size(mesh), cloud)
                # Near the anchor, the batch's error is nearly constant.
                error = program.call(data, anchor.position, batch)[1] - anchor.gradient
                return values, gradients - error

            size = state.step_size
            state, info = adaptive_transition(
                state, estimate, whitening=whitening, step_size=size
            )
            if self.settings.step_size is None:
                noise = info.force_norm**2 / dimension / _NOISE_LEVEL
                size = 1 / (_SMOOTHING / size + (1 - _SMOOTHING) * noise)
                state = state._replace(step_size=jnp.fmin(size, _MAX_STEP_SIZE))
            return state, info

        rank = whitening_rank(dimension, self.settings.num_draws)
        whitening = example_whitening(self.target, rank)
        anchor = example_cloud(self.target, 1).take(0)
        shared = whitening, anchor, self._draw(np.random.default_rng(0))
        return Compiled(advance, program.data, shared, self._example(), mesh)

    def _stepper(
        self, rng: np.random.Generator, moving: Moving[AdaptiveASVGDState]
    ) -> Callable[[AdaptiveASVGDState], Stepped]:
        anchors = self._density(moving.cloud.position.mean(axis=1))

        def of_a_chain(states: AdaptiveASVGDState, chain: int) -> Stepped:
            shared = moving.whitening, anchors.take(chain), self._draw(rng)
            state = jax.tree.map(itemgetter(chain), states)
            return self.compiled.map(shared, [state])[0]

        def step(states: AdaptiveASVGDState) -> Stepped:
            chains = [of_a_chain(states, n) for n in range(self.settings.num_chains)]
            return jax.tree.map(lambda *parts: np.stack(parts), *chains)

        return step
