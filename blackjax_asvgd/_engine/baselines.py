"""The other samplers, as moves of a cloud in white coordinates.

For the Markov chain methods each particle is an independent chain.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from blackjax.sgmcmc import diffusions
from jax import Array
from jax.sharding import Mesh

from blackjax_asvgd._blocks import map_blocks
from blackjax_asvgd._engine import moves
from blackjax_asvgd._engine.executor import Compiled
from blackjax_asvgd._engine.state import Cloud, Run
from blackjax_asvgd._engine.target import Settings, Target


class _Task(NamedTuple):
    logdensity_fn: Callable[[Array], Array]
    step_size: Array
    step: Array  # how many came before
    settings: Settings


class _Outcome(NamedTuple):
    cloud: Any
    memory: Any  # two arrays shaped like the positions, for the method's own use
    acceptance: Any = 1.0
    num_gradients: Any = 1


def _mala(task: _Task, key: Array, point: Cloud, memory: Any) -> _Outcome:
    state, info = blackjax.mala.build_kernel()(
        key, blackjax.mcmc.mala.MALAState(*point), task.logdensity_fn, task.step_size
    )
    return _Outcome(Cloud(*state), memory, info.acceptance_rate)


def _nuts(task: _Task, key: Array, point: Cloud, memory: Any) -> _Outcome:
    state, info = blackjax.nuts.build_kernel()(
        key,
        blackjax.mcmc.hmc.HMCState(*point),
        task.logdensity_fn,
        task.step_size,
        jnp.ones_like(point.position),
    )
    return _Outcome(
        Cloud(*state), memory, info.acceptance_rate, info.num_integration_steps
    )


def _ula(task: _Task, key: Array, point: Cloud, memory: Any) -> _Outcome:
    diffuse = diffusions.overdamped_langevin()
    position = diffuse(key, point.position, point.gradient, task.step_size)
    return _Outcome(_evaluate(task, position), memory)


def _uld(task: _Task, key: Array, point: Cloud, memory: Any) -> _Outcome:
    """dx = p / m dt, dp = grad dt - friction p / m dt + sqrt(2 friction) dW."""
    # Time and momentum are rescaled to the unit mass that BlackJAX's diffusion has.
    root_mass = task.settings.mass**0.5
    step_size, momentum = task.step_size / root_mass, memory[0]
    # With the gradient at the new position the scheme is semi-implicit Euler.
    point = _evaluate(task, point.position + step_size * momentum)
    diffuse = diffusions.sghmc(alpha=task.settings.friction / root_mass)
    _, momentum = diffuse(key, point.position, momentum, point.gradient, step_size)
    return _Outcome(point, (momentum, memory[1]))


def _svgd(task: _Task, cloud: Cloud, memory: Any) -> _Outcome:
    """``blackjax.svgd`` with Adam and its own median heuristic."""
    algorithm = blackjax.svgd(jax.grad(task.logdensity_fn), optax.adam(task.step_size))
    state = algorithm.init(cloud.position, {"length_scale": 1.0})
    adam = optax.tree.set(state.opt_state, count=task.step, mu=memory[0], nu=memory[1])
    state = blackjax.vi.svgd.update_median_heuristic(state._replace(opt_state=adam))
    state = algorithm.step(state)
    memory = tuple(optax.tree.get(state.opt_state, name) for name in ("mu", "nu"))
    # The run loop's own gradient here is not counted against the method.
    return _Outcome(jax.vmap(partial(_evaluate, task))(state.particles), memory)


def _evaluate(task: _Task, position: Array) -> Cloud:
    return Cloud(position, *jax.value_and_grad(task.logdensity_fn)(position))


class _Method(NamedTuple):
    move: Callable[..., _Outcome]
    first_step_size: float
    steps_per_round: int
    acceptance: float | None = None  # to tune to


METHODS = {
    "svgd": _Method(_svgd, 0.1, 50),
    "mala": _Method(_mala, 0.3, 100, acceptance=0.574),
    "nuts": _Method(_nuts, 0.5, 10, acceptance=0.8),
    "ula": _Method(_ula, 0.05, 100),
    "uld": _Method(_uld, 0.1, 100),
}


class Baseline:
    def __init__(self, target: Target, settings: Settings, mesh: Mesh | None) -> None:
        self._settings = settings
        self.method = method = METHODS[settings.method]
        call, block_size = target.density.call, moves.block_size(target.density, mesh)

        def step(data: Any, shared: Any, rows: Any) -> _Outcome:
            whitening, step_size, count = shared
            logdensity_fn = moves.white_logdensity(partial(call, data), whitening)
            task = _Task(logdensity_fn, step_size, count, settings)
            keys, cloud, memory = rows
            if method.move is _svgd:
                return _svgd(task, cloud, memory)
            move = jax.vmap(
                lambda key, *args: method.move(task, moves.wrap_keys(key), *args)
            )
            return map_blocks(move, block_size, keys, cloud, memory)

        cloud = moves.example_cloud(target, settings.num_particles)
        whitening = moves.example_whitening(target, settings)
        shared = whitening, cloud.logdensity[0], np.int32(0)
        keys = np.zeros((settings.num_particles, 2), np.uint32)
        rows = keys, cloud, (cloud.position, cloud.position)
        self.compiled = Compiled(step, target.density, shared, rows, mesh)

    def steps(
        self, rng: np.random.Generator, run: Run, white: Cloud, count: int
    ) -> Iterator[tuple[Run, Cloud]]:
        """Take ``count`` steps, and yield after each."""
        shape, zeros = white.logdensity.shape, np.zeros_like(white.position)
        memory = tuple(run.carry.get("memory", (zeros, zeros)))
        size = run.carry.get("step_size", self.method.first_step_size)
        if self.method.acceptance is None:
            size = self._unadjusted_step_size(run, white)
        for _ in range(count):
            size = self._settings.step_size or size
            outcome = self.compiled.map_chains(
                (run.whitening, size, run.num_steps),
                (moves.draw_keys(rng, *shape), white, memory),
            )
            white, memory = outcome.cloud, outcome.memory
            counts = np.broadcast_to(outcome.num_gradients.T, shape[::-1])
            stats = {"step_size": float(size)}
            if self.method.acceptance is not None:
                rates = outcome.acceptance.mean(axis=1, dtype=float)
                stats["acceptance_rate"] = rates
                size = moves.tune(size, rates.mean(), self.method.acceptance)
            run = run.charge(counts.sum(), counts.max())
            run = run.log_step(white, self._settings.record_every, **stats)
            carry = {"step_size": np.asarray(size), "memory": np.stack(memory)}
            run = replace(run, carry=carry)
            yield run, white

    def _unadjusted_step_size(self, run: Run, white: Cloud) -> float:
        """Adam's rate decays. Langevin steps shrink where the target is stiff."""
        if self.method.move is _svgd:
            return self.method.first_step_size / np.sqrt(1 + run.num_rounds)
        stiffness = max(float(np.mean(white.gradient**2, axis=(0, 1)).max()), 1)
        power = 0.5 if self.method.move is _uld else 1
        return self.method.first_step_size / stiffness**power
