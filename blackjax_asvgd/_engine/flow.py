"""ASVGD steps for a whole run, by the public kernel in white coordinates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd import damping
from blackjax_asvgd._algorithm import asvgd
from blackjax_asvgd._engine import moves
from blackjax_asvgd._engine.executor import Compiled
from blackjax_asvgd._engine.state import Cloud, Run
from blackjax_asvgd._engine.target import Settings, Target
from blackjax_asvgd._step import ASVGDState
from blackjax_asvgd.adaptation import adaptive_step, default_kernel

_FIRST_STEP_SIZE = 0.1
# Minibatch noise would trip restarts and shrink the secant to nothing. So the damping
# is constant, and the step size times the force's mean square is held at this level,
# at which the noise shakes the cloud by about a twentieth of an sd.
_NOISY_DAMPING = 0.5
_NOISE_LEVEL = 0.005


class Flow:
    def __init__(self, target: Target, settings: Settings, mesh: Mesh | None) -> None:
        self._target, self._settings = target, settings
        minibatches = target.minibatches
        program = target.density if minibatches is None else minibatches.density
        noisy = minibatches is not None
        transition = asvgd.build_kernel(
            kernel=default_kernel(settings.num_particles, len(target.centre)),
            damping=damping.constant(_NOISY_DAMPING)
            if noisy
            else damping.restart(speed=False),
            # The bilinear kernel's Q inflates the cloud by a sum over d^2 modes, which
            # is unstable from a few tens of dimensions on.
            convection=False,
            batch_size=moves.block_size(program, mesh),
        )
        call = program.call

        def step(data: Any, whitening: Any, rows: Any) -> Any:
            state, step_size = rows
            logdensity_fn = moves.white_logdensity(partial(call, data), whitening)
            return adaptive_step(transition, None, state, logdensity_fn, step_size)

        def noisy_step(data: Any, shared: Any, rows: Any) -> Any:
            whitening, batches, anchors, full_gradients = shared
            state, step_size, chain = rows
            batch = {name: indices[chain] for name, indices in batches.items()}
            # A control variate: near the anchor, the batch's error is nearly constant.
            correction = full_gradients[chain] - call(data, anchors[chain], batch)[1]

            def estimate(position: Any) -> Any:
                value, gradient = call(data, position, batch)
                return value, gradient + correction

            logdensity_fn = moves.white_logdensity(estimate, whitening)
            return adaptive_step(transition, None, state, logdensity_fn, step_size)

        cloud = moves.example_cloud(target, settings.num_particles)
        rows: Any = _at_rest(cloud), cloud.logdensity[0]
        shared: Any = moves.example_whitening(target, settings)
        if minibatches is not None:
            anchors = moves.example_cloud(target, settings.num_chains).position
            batches = self._draw_batches(np.random.default_rng(0))
            shared, rows = (shared, batches, anchors, anchors), (*rows, np.int32(0))
        fn = noisy_step if noisy else step
        self.compiled = Compiled(fn, program, shared, rows, mesh)

    def steps(
        self,
        rng: np.random.Generator,
        run: Run,
        white: Cloud,
        count: int,
        *,
        from_rest: bool,
        anchors: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Iterator[tuple[Run, Cloud]]:
        """Take ``count`` steps, and yield after each.

        Minibatches need ``anchors``: a point for each chain, and its full gradient.
        """
        num_chains, fixed_size = len(white.position), self._settings.step_size
        sizes = run.carry.get("step_size", np.full(num_chains, _FIRST_STEP_SIZE))
        # Momenta are velocities, so they are whitened without the shift.
        linear = run.whitening._replace(shift=0)
        state: Any = _at_rest(white)
        if not from_rest and "momenta" in run.carry:
            state = state._replace(
                momenta=linear.to_white(run.carry["momenta"]),
                restart_counts=run.carry["restart_counts"],
            )
        for _ in range(count):
            sizes = sizes if fixed_size is None else np.full(num_chains, fixed_size)
            if anchors is None:
                args: Any = run.whitening, (state, sizes)
            else:
                shared = run.whitening, self._draw_batches(rng), *anchors
                args = shared, (state, sizes, np.arange(num_chains))
            state, info, next_sizes = self.compiled.map_chains(*args)
            if anchors is not None:
                noise = np.mean(state.force**2, axis=(1, 2))
                next_sizes = 1 / (0.9 / sizes + 0.1 * noise / _NOISE_LEVEL)
                next_sizes = np.minimum(next_sizes, _FIRST_STEP_SIZE)

            white = Cloud(state.particles, state.logdensity, state.logdensity_grad)
            restarts = info.speed_restarts | info.gradient_restart[:, None]
            run = run.charge(info.nonfinite.size, 1, info.nonfinite.sum()).log_step(
                white,
                self._settings.record_every,
                step_size=sizes.astype(float),
                force_norm=info.force_norm.astype(float),
                restarts=restarts.mean(axis=1),
            )
            sizes = next_sizes
            carry = {
                "step_size": sizes,
                "momenta": linear.to_position(state.momenta),
                "restart_counts": state.restart_counts,
            }
            run = replace(run, carry=carry)
            yield run, white

    def _draw_batches(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        assert self._target.minibatches is not None
        draw = self._target.minibatches.draw
        batches = [draw(rng) for _ in range(self._settings.num_chains)]
        return {name: np.stack([b[name] for b in batches]) for name in batches[0]}


def _at_rest(cloud: Cloud) -> ASVGDState:
    """As ``asvgd.init``, but in NumPy and with the known densities and gradients."""
    zeros = np.zeros_like(cloud.position)
    counts = np.ones(cloud.logdensity.shape, np.int32)
    fields: Any = zeros, counts, zeros[..., 0], zeros, zeros, *cloud[1:]
    return ASVGDState(cloud.position, *fields)
