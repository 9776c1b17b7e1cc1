"""The coordinates z that the walkers move in, and the model's own, x.

A family of maps from z to x is compiled once. Its member is picked by a *form*, which
is data, so a new form needs no compiling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._devices import Program
from blackjax_asvgd._run import Cloud, Draws, Target

Form = Any  # a NamedTuple of arrays or of further forms, whose shapes never change


class _NoForm(NamedTuple):
    nothing: np.ndarray


class Coordinates:
    """The family with one member: the model as it is written."""

    def __init__(self, target: Target) -> None:
        self.as_written: Form = _NoForm(np.zeros(0, target.centre.dtype))

    def transform(self, z: Array, form: Form) -> tuple[Array, Array]:
        """In JAX, for one point: x, and the log of the Jacobian."""
        return z, jax.numpy.zeros_like(z[0])

    def to_model(self, cloud: Cloud | Draws, form: Form) -> Draws:
        return Draws(cloud.position, cloud.logdensity)

    def from_model(self, position: np.ndarray, form: Form) -> np.ndarray:
        return position

    def choose(
        self, last: Form, history: np.ndarray, evaluate: Callable[[Form], Cloud | None]
    ) -> Form:
        """The best form for walkers x moves of x.

        ``evaluate`` gives some of them at a form, with gradients, or None if they mix
        well as they are.
        """
        return self.as_written

    def describe(self, form: Form) -> str:
        return "none"


def is_same_form(first: Form, second: Form) -> bool:
    return all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))


def density_through(
    target: Target, transform: Callable[..., tuple[Array, Array]], *forms: Form
) -> Program:
    """From any form and z, to the log density and its gradient."""
    program = target.density

    def value_and_grad(*args: Any) -> tuple[Array, Array]:
        *forms, z = args
        (position, log_jacobian), pull_back = jax.vjp(lambda z: transform(z, *forms), z)
        value, gradient = program.call(program.data, position)
        return value + log_jacobian, *pull_back((gradient, np.ones((), z.dtype)))

    return Program(value_and_grad, *forms, target.centre)
