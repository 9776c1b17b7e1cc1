"""ASVGD steps for a whole run, in white coordinates.

The compiled step is handed its gradients, so it holds nothing of the model. That spares
compiling the model once more, and lets the gradients come from anywhere.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from blackjax_asvgd._algorithm import ASVGDInfo, ASVGDState, restart, step
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._recipe.moves.common import Mover, Moving, Step, example_cloud
from blackjax_asvgd._recipe.moves.trajectory import Density
from blackjax_asvgd._recipe.moves.white_kernel import (
    adaptive_step,
    default_kernel,
    moves_only_the_mean,
    next_positions,
)
from blackjax_asvgd._recipe.whitening import Whitening
from blackjax_asvgd._run import Cloud, Cost, Layout, Settings, Target

FIRST_STEP_SIZE = 0.1
_REGULARIZATION = 0.1
# White positions to a white cloud, and what that cost.
Gradients = Callable[[np.ndarray], tuple[Cloud, Cost]]


class Momenta(NamedTuple):
    step_size: np.ndarray  # (chain,)
    white: np.ndarray  # (chain, N, d)
    restart_counts: np.ndarray  # (chain, N)


class _Stepped(NamedTuple):
    state: ASVGDState
    info: ASVGDInfo
    next_step_size: Any


class Flow(Mover[Momenta]):
    layout = Layout(Momenta, "step_size", "white", "restart_counts")
    steps_per_round = 12
    damping = restart(speed=False)

    def __init__(
        self, target: Target, settings: Settings, mesh: Mesh | None, density: Density
    ) -> None:
        super().__init__(target, settings)
        self._density = density
        is_gentle = moves_only_the_mean(settings.num_particles, len(target.centre))
        self._first_step_size = FIRST_STEP_SIZE * (2 if is_gentle else 1)
        kernel = default_kernel(settings.num_particles, len(target.centre))

        def advance(_: Any, __: None, rows: Any) -> _Stepped:
            state, ahead, step_size = rows

            def transition(_: None, state: ASVGDState, __: Any, size: Array) -> Any:
                known = ahead.logdensity, ahead.gradient
                return step(
                    state,
                    lambda _: known,
                    size,
                    kernel,
                    _REGULARIZATION,
                    self.damping,
                    convection=False,
                )

            return _Stepped(*adaptive_step(transition, None, state, jnp.sum, step_size))

        cloud = example_cloud(target, settings.num_particles)
        counts = np.ones(settings.num_particles, np.int32)
        rows = _state(cloud, cloud.position, counts), cloud, cloud.logdensity[0]
        self.compiled = Compiled(advance, [], None, rows, mesh)

    def at_rest(self, cloud: Cloud) -> Momenta:
        return Momenta(
            np.full(len(cloud.position), self._first_step_size),
            np.zeros_like(cloud.position),
            np.ones(cloud.logdensity.shape, np.int32),
        )

    def steps(
        self, rng: np.random.Generator, moving: Moving[Momenta], count: int
    ) -> Iterator[Step[Momenta]]:
        return self.steps_with(self._true_gradients(moving.whitening), moving, count)

    def next_whitening(self, moving: Moving[Momenta], cloud: Cloud) -> Moving[Momenta]:
        new = super().next_whitening(moving, cloud)
        # Momenta are velocities, so they are whitened without the shift.
        velocity = moving.whitening._replace(shift=0).to_position(moving.memory.white)
        momenta = new.whitening._replace(shift=0).to_white(velocity)
        return new._replace(memory=moving.memory._replace(white=momenta))

    def _true_gradients(self, whitening: Whitening) -> Gradients:
        def evaluate(white: np.ndarray) -> tuple[Cloud, Cost]:
            _, values, gradients = self._density(whitening.to_position(white))
            cloud = Cloud(white, values, whitening.gradient_to_white(gradients))
            return cloud, Cost(values.size, 1)

        return evaluate

    def steps_with(
        self, gradients: Gradients, moving: Moving[Momenta], count: int
    ) -> Iterator[Step[Momenta]]:
        white, whitening, (sizes, momenta, counts) = moving
        state = _state(white, momenta, counts)
        for _ in range(count):
            if self.settings.step_size is not None:
                sizes = np.full(len(sizes), self.settings.step_size)
            cost = Cost()
            if state.momenta.any():
                white, cost = gradients(next_positions(state, sizes))
            stepped = self.compiled.map_chains(None, (state, white, sizes))
            state, info = stepped.state, stepped.info
            restarts = info.speed_restarts | info.gradient_restart[:, None]
            stats = {
                "step_size": sizes.astype(float),
                "force_norm": info.force_norm.astype(float),
                "restarts": restarts.mean(axis=1),
            }
            sizes = self._next_step_sizes(sizes, stepped)
            white = Cloud(state.particles, state.logdensity, state.logdensity_grad)
            cost = cost._replace(nonfinite=int(info.nonfinite.sum()))
            memory = Momenta(sizes, state.momenta, state.restart_counts)
            yield Step(Moving(white, whitening, memory), cost, stats)

    def _next_step_sizes(self, sizes: np.ndarray, stepped: Any) -> np.ndarray:
        return stepped.next_step_size


def _state(white: Cloud, momenta: np.ndarray, restart_counts: np.ndarray) -> ASVGDState:
    """As ``asvgd.init``, but in NumPy and with the known densities and gradients."""
    zeros: Any = np.zeros_like(white.position)
    known: Any = white
    return ASVGDState(
        particles=white.position,
        momenta=momenta,
        restart_counts=restart_counts,  # type: ignore[arg-type]
        speeds=zeros[..., 0],
        dual_momenta=zeros,
        force=zeros,
        logdensity=known.logdensity,
        logdensity_grad=known.gradient,
    )
