"""The other samplers, as moves of a cloud in white coordinates.

For the Markov chain methods each particle is an independent chain.
"""

import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from blackjax_asvgd._algorithm import with_gradient
from blackjax_asvgd._basics import (
    draw_keys,
    example_keys,
    load_blackjax,
    map_blocks,
    wrap_keys,
)
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._fitting import Whitening, whitening_rank
from blackjax_asvgd._recipe.alone.mover import Mover, Moving, Step
from blackjax_asvgd._recipe.clouds import (
    example_cloud,
    example_whitening,
    unwhiten,
    whiten,
)
from blackjax_asvgd._recipe.coordinates.base import density_through
from blackjax_asvgd._recipe.hmc.step_size import tune
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._run import Cloud, Settings


class _Task(NamedTuple):
    logdensity_fn: Callable[[Any], Array]
    step_size: Array
    step: Array  # how many came before
    settings: Settings
    block_size: int

    def evaluate(self, position: Any) -> Cloud:
        return Cloud(position, *jax.value_and_grad(self.logdensity_fn)(position))


class _Moments(NamedTuple):
    """Shaped like the positions."""

    first: Any  # ULD's momentum, or Adam's mean gradient
    second: Any  # Adam's mean square


class _Outcome(NamedTuple):
    cloud: Cloud
    moments: _Moments
    acceptance: Any = 1.0
    num_gradients: Any = 1


_Move = Callable[[_Task, Array, Cloud, _Moments], _Outcome]


def _particle_by_particle(move: _Move) -> _Move:
    def move_all(task: _Task, keys: Array, *rows: Any) -> _Outcome:
        batched = jax.vmap(lambda key, *row: move(task, wrap_keys(key), *row))
        return map_blocks(batched, task.block_size, keys, *rows)

    return move_all


@_particle_by_particle
def _mala(task: _Task, key: Array, point: Cloud, moments: _Moments) -> _Outcome:
    blackjax = load_blackjax()
    state, info = blackjax.mala.build_kernel()(
        key, blackjax.mcmc.mala.MALAState(*point), task.logdensity_fn, task.step_size
    )
    return _Outcome(Cloud(*state), moments, info.acceptance_rate)


@_particle_by_particle
def _nuts(task: _Task, key: Array, point: Cloud, moments: _Moments) -> _Outcome:
    blackjax = load_blackjax()
    state, info = blackjax.nuts.build_kernel()(
        key,
        blackjax.mcmc.hmc.HMCState(*point),
        task.logdensity_fn,
        task.step_size,
        jnp.ones_like(point.position),
    )
    return _Outcome(
        Cloud(*state), moments, info.acceptance_rate, info.num_integration_steps
    )


@_particle_by_particle
def _ula(task: _Task, key: Array, point: Cloud, moments: _Moments) -> _Outcome:
    """dx = gradient dt + sqrt(2) dW"""
    diffuse = load_blackjax().sgmcmc.diffusions.overdamped_langevin()
    position = diffuse(key, point.position, point.gradient, task.step_size)
    return _Outcome(task.evaluate(position), moments)


@_particle_by_particle
def _uld(task: _Task, key: Array, point: Cloud, moments: _Moments) -> _Outcome:
    """dx = p / m dt, dp = gradient dt - friction p / m dt + sqrt(2 friction) dW"""
    # Time and momentum are rescaled to the unit mass that BlackJAX's diffusion has.
    root, diffusions = task.settings.mass**0.5, load_blackjax().sgmcmc.diffusions
    diffuse, size = (
        diffusions.sghmc(task.settings.friction / root),
        task.step_size / root,
    )
    # With the gradient at the new position the scheme is semi-implicit Euler.
    point = task.evaluate(point.position + size * moments.first)
    _, momentum = diffuse(key, point.position, moments.first, point.gradient, size)
    return _Outcome(point, moments._replace(first=momentum))


def _svgd(task: _Task, _: Array, cloud: Cloud, moments: _Moments) -> _Outcome:
    """``blackjax.svgd`` with Adam and its own median heuristic."""
    blackjax = load_blackjax()
    algorithm = blackjax.svgd(jax.grad(task.logdensity_fn), optax.adam(task.step_size))
    state = algorithm.init(cloud.position, {"length_scale": 1.0})
    adam = optax.tree.set(
        state.opt_state, count=task.step, mu=moments.first, nu=moments.second
    )
    state = blackjax.vi.svgd.update_median_heuristic(state._replace(opt_state=adam))
    state = algorithm.step(state)
    moments = _Moments(*(optax.tree.get(state.opt_state, n) for n in ("mu", "nu")))
    # This gradient is the run's own, and is not counted against the method.
    return _Outcome(jax.vmap(task.evaluate)(state.particles), moments)


class _Memory(NamedTuple):
    step_size: float
    num_rounds: int
    num_steps: int
    moments: _Moments


def _as_tuned(memory: _Memory, _: Cloud) -> float:
    return memory.step_size


def _decaying(first: float, memory: _Memory, _: Cloud) -> float:
    return first / (1 + memory.num_rounds) ** 0.5


def _less_where_stiff(first: float, power: float, _: _Memory, white: Cloud) -> float:
    stiffness = max(float(np.mean(white.gradient**2, axis=(0, 1)).max()), 1)
    return first / stiffness**power


class _Algorithm(NamedTuple):
    move: _Move
    steps_per_round: int
    step_size_of_round: Callable[[_Memory, Cloud], float] = _as_tuned
    untuned_step_size: float = 0.0
    acceptance: float | None = None  # to tune to


BASELINES = {
    "svgd": _Algorithm(_svgd, 50, partial(_decaying, 0.1)),
    "mala": _Algorithm(_mala, 100, untuned_step_size=0.3, acceptance=0.574),
    "nuts": _Algorithm(_nuts, 10, untuned_step_size=0.5, acceptance=0.8),
    "ula": _Algorithm(_ula, 100, partial(_less_where_stiff, 0.05, 1)),
    "uld": _Algorithm(_uld, 100, partial(_less_where_stiff, 0.1, 0.5)),
}


class Baseline(Mover[_Memory]):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._algorithm = BASELINES[job.settings.method]
        self.steps_per_round = self._algorithm.steps_per_round

    @cached_property
    def _compiled(self) -> Compiled:
        """One step of one chain."""
        began, target, settings = time.perf_counter(), self.job.target, self.settings
        program = density_through(target, self.job.home.transform)
        mesh = self.job.moves.mesh
        call, rows_at_once = program.call, program.block_size(mesh)

        def step(data: Any, shared: Any, rows: Any) -> _Outcome:
            whitening, step_size, count = shared
            logdensity_fn = white_logdensity(partial(call, data), whitening)
            task = _Task(logdensity_fn, step_size, count, settings, rows_at_once)
            return self._algorithm.move(task, *rows)

        cloud = example_cloud(target, settings.num_particles)
        rank = whitening_rank(
            len(target.centre), settings.num_chains * settings.num_particles
        )
        shared = example_whitening(target, rank), cloud.logdensity[0], np.int32(0)
        rows = example_keys(settings.num_particles), cloud, self.at_rest(cloud).moments
        (compiled := Compiled(step, program.data, shared, rows, mesh)).wait()
        self.job.meter.compile_seconds += time.perf_counter() - began
        return compiled

    def at_rest(self, cloud: Cloud) -> _Memory:
        zeros = np.zeros_like(cloud.position)
        return _Memory(self._algorithm.untuned_step_size, 0, 0, _Moments(zeros, zeros))

    def steps(
        self, rng: np.random.Generator, moving: Moving[_Memory], count: int
    ) -> Iterator[Step[_Memory]]:
        white, whitening = whiten(moving.cloud, moving.whitening), moving.whitening
        shape, goal = white.logdensity.shape, self._algorithm.acceptance
        size = self._algorithm.step_size_of_round(moving.memory, white)
        num_rounds = moving.memory.num_rounds + 1
        for _ in range(count):
            size = self.settings.step_size or size
            outcome = self._compiled.map_chains(
                (whitening, size, moving.memory.num_steps),
                (draw_keys(rng, *shape), white, moving.memory.moments),
            )
            counts = np.broadcast_to(outcome.num_gradients.T, shape[::-1])
            stats: dict[str, Any] = {"step_size": size}
            if goal is not None:
                stats["acceptance_rate"] = outcome.acceptance.mean(axis=1, dtype=float)
                size = float(tune(size, stats["acceptance_rate"].mean(), goal))
            memory = _Memory(
                size, num_rounds, moving.memory.num_steps + 1, outcome.moments
            )
            white = outcome.cloud
            moving = Moving(unwhiten(white, whitening), whitening, memory)
            self.job.meter.add(counts.sum(), counts.max())
            yield Step(moving, stats)


def white_logdensity(
    value_and_grad_fn: Callable[[Array], tuple[Array, Array]], whitening: Whitening
) -> Callable[[Array], Array]:
    def evaluate(white: Array) -> tuple[Array, Array]:
        value, gradient = value_and_grad_fn(whitening.to_position(white))
        return value, whitening.gradient_to_white(gradient)

    return with_gradient(evaluate)
