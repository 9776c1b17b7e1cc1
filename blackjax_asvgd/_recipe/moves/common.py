"""What all compiled moves share: the white log density, and examples to trace with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from blackjax_asvgd._algorithm import with_gradient
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.whitening import whitening_of
from blackjax_asvgd._run import Cloud, Cost, Layout, Meter, Run, Settings, Target

Memory = TypeVar("Memory")
_TUNING_GAIN = 1.5  # the change in the log step size for each unit of acceptance rate


class Moving(NamedTuple, Generic[Memory]):
    """A cloud on its way."""

    cloud: Cloud
    whitening: Whitening
    memory: Memory  # the mover's own, such as momenta


class Step(NamedTuple, Generic[Memory]):
    moving: Moving[Memory]  # after the step
    cost: Cost
    stats: Mapping[str, Any]  # for the trace


class Mover(ABC, Generic[Memory]):
    """A method's steps, for every particle of every chain."""

    compiled: Compiled
    layout: Layout  # of its memory
    steps_per_round: int
    tolerance = 0.02  # in sds: a cloud that moves less in a round has arrived

    def __init__(self, target: Target, settings: Settings, meter: Meter) -> None:
        self.target, self.settings, self.meter = target, settings, meter

    @abstractmethod
    def at_rest(self, cloud: Cloud) -> Memory:
        """The memory before the first step."""

    @abstractmethod
    def steps(
        self, rng: np.random.Generator, moving: Moving[Memory], count: int
    ) -> Iterator[Step[Memory]]:
        """Take ``count`` steps, or fewer if it settles, and yield after each."""

    def has_settled(self, memory: Memory) -> bool:
        """By a rule of the method's own, if it has one."""
        return False

    def next_whitening(self, moving: Moving[Memory]) -> Moving[Memory]:
        """At the end of a round."""
        whitening = whitening_of(moving.cloud, self.target.centre.dtype)
        return moving._replace(whitening=whitening)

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


def example_whitening(target: Target, rank: int) -> Whitening:
    """Zeros in the shapes and the dtype that the run's whitening will have."""
    dimension = len(target.centre)
    shapes = dimension, dimension, (dimension, rank), rank
    return Whitening(*(np.zeros(shape, target.centre.dtype) for shape in shapes))


def example_cloud(target: Target, num_particles: int) -> Cloud:
    """Likewise for one chain's cloud."""
    rows = np.zeros((num_particles, len(target.centre)), target.centre.dtype)
    return Cloud(rows, rows[:, 0], rows)


def tune(step_size: Any, acceptance: Any, goal: float) -> Any:
    """With a whole cloud's acceptance rate to go by, plain feedback converges fast."""
    return step_size * np.exp(_TUNING_GAIN * (acceptance - goal))
