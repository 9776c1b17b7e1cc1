"""ASVGD steps for a whole run, by the public kernel in white coordinates."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._algorithm import ASVGDState, Damping, asvgd, restart
from blackjax_asvgd._devices import Compiled, Program
from blackjax_asvgd._recipe.moves.common import (
    Mover,
    Moving,
    block_size,
    example_cloud,
    example_whitening,
    white_logdensity,
)
from blackjax_asvgd._recipe.moves.white_kernel import adaptive_step, default_kernel
from blackjax_asvgd._recipe.whitening import Whitening
from blackjax_asvgd._run import Cloud, Layout, Settings, Target

FIRST_STEP_SIZE = 0.1


class Momenta(NamedTuple):
    step_size: np.ndarray  # (chain,)
    velocity: np.ndarray  # (chain, N, d), not whitened, since the whitening changes
    restart_counts: np.ndarray  # (chain, N)


class Flow(Mover[Momenta]):
    layout = Layout(Momenta, "step_size", "velocity", "restart_counts")
    steps_per_round = 12

    def __init__(self, target: Target, settings: Settings, mesh: Mesh | None) -> None:
        super().__init__(target, settings)
        self.compiled = self._compile(mesh)

    def at_rest(self, cloud: Cloud) -> Momenta:
        return Momenta(
            np.full(len(cloud.position), FIRST_STEP_SIZE),
            np.zeros_like(cloud.position),
            np.ones(cloud.logdensity.shape, np.int32),
        )

    def steps(
        self, rng: np.random.Generator, moving: Moving[Momenta], count: int
    ) -> Iterator[Moving[Momenta]]:
        def step(state: ASVGDState, sizes: np.ndarray) -> Any:
            return self.compiled.map_chains(moving.whitening, (state, sizes))

        return self._repeat(step, moving, count)

    def _compile(self, mesh: Mesh | None) -> Compiled:
        program = self.target.density
        transition = self._transition(program, restart(speed=False), mesh)

        def step(data: Any, whitening: Whitening, rows: Any) -> Any:
            state, step_size = rows
            logdensity_fn = white_logdensity(partial(program.call, data), whitening)
            return adaptive_step(transition, None, state, logdensity_fn, step_size)

        shared = example_whitening(self.target, self.settings)
        return Compiled(step, program, shared, self._example_rows(), mesh)

    def _transition(self, program: Program, damping: Damping, mesh: Mesh | None) -> Any:
        return asvgd.build_kernel(
            kernel=default_kernel(self.settings.num_particles, len(self.target.centre)),
            damping=damping,
            # The bilinear kernel's Q inflates the cloud by a sum over d^2 modes, which
            # is unstable from a few tens of dimensions on.
            convection=False,
            batch_size=block_size(program, mesh),
        )

    def _example_rows(self) -> tuple[ASVGDState, np.ndarray]:
        cloud = example_cloud(self.target, self.settings.num_particles)
        counts = np.ones(len(cloud.position), np.int32)
        return _state(cloud, cloud.position, counts), cloud.logdensity[0]

    def _repeat(
        self,
        step: Callable[[ASVGDState, np.ndarray], Any],
        moving: Moving[Momenta],
        count: int,
    ) -> Iterator[Moving[Momenta]]:
        """``step`` gives the new state, the info and the next step sizes."""
        sizes, velocity, counts = moving.memory
        linear = moving.whitening._replace(shift=0)
        state = _state(moving.white, linear.to_white(velocity), counts)
        for _ in range(count):
            if self.settings.step_size is not None:
                sizes = np.full(len(sizes), self.settings.step_size)
            state, info, next_sizes = step(state, sizes)
            restarts = info.speed_restarts | info.gradient_restart[:, None]
            velocity = linear.to_position(state.momenta)
            moving = Moving(
                moving.run.charge(info.nonfinite.size, 1, info.nonfinite.sum()),
                Cloud(state.particles, state.logdensity, state.logdensity_grad),
                moving.whitening,
                Momenta(next_sizes, velocity, state.restart_counts),
            ).logged(
                self.settings.record_every,
                step_size=sizes.astype(float),
                force_norm=info.force_norm.astype(float),
                restarts=restarts.mean(axis=1),
            )
            sizes = next_sizes
            yield moving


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
