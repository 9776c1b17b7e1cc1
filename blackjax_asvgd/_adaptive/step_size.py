"""How far to step, in white coordinates."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_MAX_STEP_SIZE = 1.0


def next_step_size(step_size: ArrayLike, moves: Array, changes: Array) -> Array:
    """Half the secant |moves| / |changes in the force|, but at most 10% more."""
    moved, changed = jnp.linalg.norm(moves), jnp.linalg.norm(changes)
    secant = jnp.clip(0.5 * moved / changed, 0.1 * step_size, 1.1 * step_size)
    is_informative = (moved > 0) & (changed > 0)
    return jnp.where(is_informative, jnp.minimum(secant, _MAX_STEP_SIZE), step_size)


def limited(momenta: Array, h: Array) -> Array:
    """Momenta that move no particle further than half of the cloud's radius."""
    limit = math.sqrt(momenta.shape[-1]) / 2
    lengths = h * jnp.linalg.norm(momenta, axis=-1, keepdims=True)
    return momenta * (limit / jnp.maximum(lengths, limit))
