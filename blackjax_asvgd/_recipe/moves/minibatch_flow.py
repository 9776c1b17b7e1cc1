"""ASVGD steps on minibatches, with a control variate."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._algorithm import ASVGDState, constant
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._recipe.density import Density
from blackjax_asvgd._recipe.moves.common import (
    Moving,
    example_cloud,
    example_whitening,
    white_logdensity,
)
from blackjax_asvgd._recipe.moves.flow import FIRST_STEP_SIZE, Flow, Momenta
from blackjax_asvgd._recipe.moves.white_kernel import adaptive_step
from blackjax_asvgd._recipe.whitening import Whitening
from blackjax_asvgd._run import Cloud, Run, Settings, Target

# Minibatch noise would trip restarts and shrink the secant to nothing. So the damping
# is constant, and the step size times the force's mean square is held at this level,
# at which the noise shakes the cloud by about a twentieth of an sd.
_DAMPING = 0.5
_NOISE_LEVEL = 0.005
_SMOOTHING = 0.9  # the share of the step size's inverse that a step keeps


class _Shared(NamedTuple):
    whitening: Whitening
    batches: dict[str, np.ndarray]  # by plate: (chain, batch size)
    anchors: Cloud  # a point for each chain, with its gradient on all the data


class MinibatchFlow(Flow):
    steps_per_round = 40
    tolerance = 0.1  # minibatches never come to rest

    def __init__(
        self, target: Target, settings: Settings, mesh: Mesh | None, density: Density
    ) -> None:
        assert target.minibatches is not None
        self._minibatches, self._density = target.minibatches, density
        super().__init__(target, settings, mesh)

    def steps(
        self, rng: np.random.Generator, moving: Moving[Momenta], count: int
    ) -> Iterator[Moving[Momenta]]:
        whitening, num_chains = moving.whitening, self.settings.num_chains
        anchors = self._density(
            whitening.to_position(moving.white.position.mean(axis=1))
        )

        def step(state: ASVGDState, sizes: np.ndarray) -> Any:
            shared = _Shared(whitening, self._draw_batches(rng), anchors)
            rows = state, sizes, np.arange(num_chains)
            state, info, _ = self.compiled.map_chains(shared, rows)
            wanted = _NOISE_LEVEL / np.mean(state.force**2, axis=(1, 2))
            sizes = 1 / (_SMOOTHING / sizes + (1 - _SMOOTHING) / wanted)
            return state, info, np.minimum(sizes, FIRST_STEP_SIZE)

        run = moving.run.charge(num_chains * (1 + count), 1)
        return self._repeat(step, moving._replace(run=run), count)

    def next_whitening(self, cloud: Cloud, last: Whitening) -> Whitening:
        """Noisy gradients would spoil the start's."""
        return last

    def made_exact(self, run: Run, cloud: Cloud) -> tuple[Run, Cloud]:
        return run.charge(cloud.logdensity.size, 1), self._density(cloud.position)

    def _compile(self, mesh: Mesh | None) -> Compiled:
        program = self._minibatches.density
        transition = self._transition(program, constant(_DAMPING), mesh)

        def step(data: Any, shared: _Shared, rows: Any) -> Any:
            state, step_size, chain = rows
            batch = {name: indices[chain] for name, indices in shared.batches.items()}
            # Near the anchor, the batch's error is nearly constant.
            anchor = shared.anchors.take(chain)
            correction = anchor.gradient - program.call(data, anchor.position, batch)[1]

            def estimate(position: Any) -> Any:
                value, gradient = program.call(data, position, batch)
                return value, gradient + correction

            logdensity_fn = white_logdensity(estimate, shared.whitening)
            return adaptive_step(transition, None, state, logdensity_fn, step_size)

        shared = _Shared(
            example_whitening(self.target, self.settings),
            self._draw_batches(np.random.default_rng(0)),
            example_cloud(self.target, self.settings.num_chains),
        )
        return Compiled(
            step, program, shared, (*self._example_rows(), np.int32(0)), mesh
        )

    def _draw_batches(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        batches = [self._minibatches.draw(rng) for _ in range(self.settings.num_chains)]
        return {name: np.stack([b[name] for b in batches]) for name in batches[0]}
