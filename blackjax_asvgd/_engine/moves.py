"""What all compiled moves share: the white log density, and random keys."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from blackjax_asvgd._algorithm import with_gradient
from blackjax_asvgd._engine.program import Program
from blackjax_asvgd._engine.state import Cloud
from blackjax_asvgd._engine.target import Settings, Target
from blackjax_asvgd.adaptation._whitening import Whitening, whitening_rank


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


def draw_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def wrap_keys(words: Any) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def tune(step_size: Any, acceptance: Any, goal: float) -> Any:
    """With a whole cloud's acceptance rate to go by, plain feedback converges fast."""
    return step_size * np.exp(1.5 * (acceptance - goal))
