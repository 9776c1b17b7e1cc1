"""Randomness. The host draws it with NumPy, and hands devices the words of keys."""

import numbers
from typing import Any

import jax
import numpy as np
from jax import Array


def seed_words(rng_key: Any) -> list[int]:
    """A JAX key of either style, or an integer, as a seed for NumPy."""
    if isinstance(rng_key, numbers.Integral):
        # The words of `jax.random.key(rng_key)`, without compiling it.
        return list(divmod(int(rng_key) % 2**64, 2**32))
    dtype = getattr(rng_key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        rng_key = jax.random.key_data(rng_key)
    words = np.asarray(rng_key)
    if words.dtype != np.uint32 or words.ndim != 1:
        raise TypeError(
            f"`rng_key` must be one JAX key or an integer, but it is {rng_key!r}. "
            "Pass, for example, 0 or `jax.random.key(0)` as the first argument."
        )
    return words.tolist()


def draw_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def example_keys(*shape: int) -> np.ndarray:
    """Shaped like ``draw_keys``, to trace with."""
    return np.zeros((*shape, 2), np.uint32)


def wrap_keys(words: Any) -> Array:
    """The generator is fixed, so that JAX's default does not change the draws."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")
