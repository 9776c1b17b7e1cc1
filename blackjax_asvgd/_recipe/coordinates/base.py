"""The coordinates z that the walkers move in, and the model's own, x."""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._basics import Evaluate
from blackjax_asvgd._devices import Program
from blackjax_asvgd._run import Cloud, Draws, Target


class Map(Protocol):
    """A bijection from z to x. It is a ``NamedTuple``, so that it can be stored."""

    def transform(self, z: Array) -> tuple[Array, Array]:
        """In JAX, for one point: x, and the log of the Jacobian."""

    def to_model(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The same in NumPy, behind any axes."""

    def from_model(self, position: np.ndarray) -> np.ndarray:
        """The inverse."""

    def evaluate(
        self, density: Evaluate, z: np.ndarray, in_threads: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The model's ``density``, for rows of z."""

    def describe(self, sites: Sequence[str]) -> str:
        """``sites`` has a name for each coordinate."""


def is_same_map(first: Map, second: Map) -> bool:
    """A checkpoint keeps each map one object, but that is not ours for AS_WRITTEN."""
    return first is second or not jax.tree.leaves((first, second))


def convert(z: np.ndarray, old: Map, new: Map) -> np.ndarray:
    return z if is_same_map(old, new) else new.from_model(old.to_model(z)[0])


def as_draws(coordinates: Map, cloud: Cloud | Draws) -> Draws:
    """With the model's own positions and log densities."""
    position, log_jacobian = coordinates.to_model(cloud.position)
    return Draws(position, cloud.logdensity - log_jacobian)


def density_through(
    target: Target, transform: Callable[[Array], tuple[Array, Array]]
) -> Program:
    """From z to the log density and its gradient."""
    program = target.density

    def value_and_grad(z: Array) -> tuple[Array, Array]:
        (position, log_jacobian), pull_back = jax.vjp(transform, z)
        value, gradient = program.call(program.data, position)
        return value + log_jacobian, *pull_back((gradient, np.ones((), z.dtype)))

    return Program(value_and_grad, target.centre)
