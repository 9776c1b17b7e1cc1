"""What all compiled moves share: the white log density, and examples to trace with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jax.sharding import Mesh

from blackjax_asvgd._algorithm import with_gradient
from blackjax_asvgd._devices import Compiled, Program
from blackjax_asvgd._recipe.whitening import Whitening, whitening_of, whitening_rank
from blackjax_asvgd._run import Cloud, Layout, Run, Settings, Target

Memory = TypeVar("Memory")
_TUNING_GAIN = 1.5  # the change in the log step size for each unit of acceptance rate


class Moving(NamedTuple, Generic[Memory]):
    """A cloud on its way, in white coordinates."""

    run: Run
    white: Cloud
    whitening: Whitening
    memory: Memory  # the mover's own, such as momenta

    def logged(self, record_every: int | None, **stats: Any) -> "Moving[Memory]":
        """Count the step that led here."""
        lp = self.white.logdensity.mean(axis=1, dtype=float)
        run = self.run.log_step(len(lp), **stats, lp=lp)
        if record_every and run.num_steps % record_every == 0:
            position = self.whitening.to_position(self.white.position)
            run = replace(run, paths=(*run.paths, position))
        return self._replace(run=run)


class Mover(ABC, Generic[Memory]):
    """A method's steps, for every particle of every chain."""

    compiled: Compiled
    layout: Layout  # of its memory
    steps_per_round: int
    tolerance = 0.02  # in sds: a cloud that moves less in a round has arrived

    def __init__(self, target: Target, settings: Settings) -> None:
        self.target, self.settings = target, settings

    @abstractmethod
    def at_rest(self, cloud: Cloud) -> Memory:
        """The memory before the first step."""

    @abstractmethod
    def steps(
        self, rng: np.random.Generator, moving: Moving[Memory], count: int
    ) -> Iterator[Moving[Memory]]:
        """Take ``count`` steps, and yield after each."""

    def next_whitening(self, cloud: Cloud, last: Whitening) -> Whitening:
        return whitening_of(cloud, self.target.centre.dtype)

    def made_exact(self, run: Run, cloud: Cloud) -> tuple[Run, Cloud]:
        """The last cloud, with its true log densities and gradients."""
        return run, cloud


def white_logdensity(
    value_and_grad_fn: Callable[[Array], tuple[Array, Array]], whitening: Whitening
) -> Callable[[Array], Array]:
    def evaluate(white: Array) -> tuple[Array, Array]:
        value, gradient = value_and_grad_fn(whitening.to_position(white))
        return value, whitening.gradient_to_white(gradient)

    return with_gradient(evaluate)


def example_whitening(target: Target, settings: Settings) -> Whitening:
    """Zeros in the shapes and the dtype that the run's whitening will have."""
    dimension = len(target.centre)
    rank = whitening_rank(dimension, settings.num_chains * settings.num_particles)
    shapes = dimension, dimension, (dimension, rank), rank
    return Whitening(*(np.zeros(shape, target.centre.dtype) for shape in shapes))


def example_cloud(target: Target, num_particles: int) -> Cloud:
    """Likewise for one chain's cloud."""
    rows = np.zeros((num_particles, len(target.centre)), target.centre.dtype)
    return Cloud(rows, rows[:, 0], rows)


def block_size(program: Program, mesh: Mesh | None) -> int:
    return program.block_size() * (1 if mesh is None else mesh.size)


def tune(step_size: Any, acceptance: Any, goal: float) -> Any:
    """With a whole cloud's acceptance rate to go by, plain feedback converges fast."""
    return step_size * np.exp(_TUNING_GAIN * (acceptance - goal))
