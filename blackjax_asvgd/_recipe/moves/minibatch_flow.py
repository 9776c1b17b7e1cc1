"""ASVGD steps on minibatches, with a control variate."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from blackjax_asvgd._algorithm import constant
from blackjax_asvgd._basics import map_blocks
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._recipe.moves.common import Moving, Step, example_cloud
from blackjax_asvgd._recipe.moves.flow import FIRST_STEP_SIZE, Flow, Momenta
from blackjax_asvgd._recipe.moves.trajectory import Density
from blackjax_asvgd._run import Cloud, Cost, Run, Settings, Target

# Minibatch noise would trip restarts and shrink the secant to nothing. So the damping
# is constant, and the step size times the force's mean square is held at this level,
# at which the noise shakes the cloud by about a twentieth of an sd.
_DAMPING = 0.5
_NOISE_LEVEL = 0.005
_SMOOTHING = 0.9  # the share of the step size's inverse that a step keeps


class MinibatchFlow(Flow):
    steps_per_round = 40
    tolerance = 0.1  # minibatches never come to rest
    damping = constant(_DAMPING)

    def __init__(
        self, target: Target, settings: Settings, mesh: Mesh | None, density: Density
    ) -> None:
        super().__init__(target, settings, mesh, density)
        assert target.minibatches is not None
        program, self._draw = target.minibatches

        def estimate(data: Any, shared: Any, positions: Array) -> tuple[Array, Array]:
            anchor, batch = shared
            evaluate = jax.vmap(lambda row: program.call(data, row, batch))
            values, gradients = map_blocks(
                evaluate, program.block_size(mesh), positions
            )
            # Near the anchor, the batch's error is nearly constant.
            error = program.call(data, anchor.position, batch)[1] - anchor.gradient
            return values, gradients - error

        cloud = example_cloud(target, settings.num_particles)
        shared = cloud.take(0), self._draw(np.random.default_rng(0))
        self._estimate = Compiled(estimate, program.data, shared, cloud.position, mesh)

    def steps(
        self, rng: np.random.Generator, moving: Moving[Momenta], count: int
    ) -> Iterator[Step[Momenta]]:
        whitening = moving.whitening
        anchors = self._density(
            whitening.to_position(moving.white.position.mean(axis=1))
        )

        def gradients(white: np.ndarray) -> tuple[Cloud, Cost]:
            found = [
                self._estimate.map((anchors.take(chain), self._draw(rng)), [rows])[0]
                for chain, rows in enumerate(whitening.to_position(white))
            ]
            values, slopes = map(np.stack, zip(*found, strict=True))
            cloud = Cloud(white, values, whitening.gradient_to_white(slopes))
            return cloud, Cost(values.size + len(values), 1)

        return self.steps_with(gradients, moving, count)

    def next_whitening(self, moving: Moving[Momenta], cloud: Cloud) -> Moving[Momenta]:
        """Noisy gradients would spoil the start's."""
        return moving

    def made_exact(self, run: Run, cloud: Cloud) -> tuple[Run, Cloud]:
        return run.charge(cloud.logdensity.size, 1), self._density(cloud.position)

    def _next_step_sizes(self, sizes: np.ndarray, stepped: Any) -> np.ndarray:
        wanted = _NOISE_LEVEL / np.mean(stepped.state.force**2, axis=(1, 2))
        smoothed = 1 / (_SMOOTHING / sizes + (1 - _SMOOTHING) / wanted)
        return np.minimum(smoothed, FIRST_STEP_SIZE)
