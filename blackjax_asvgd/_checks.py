"""Checks of users' arguments. Traced values pass: they have no value to check."""

import numbers
from typing import Any

import jax
import numpy as np


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_real_number(value: Any) -> bool:
    array = np.asarray(value)
    return array.ndim == 0 and array.dtype.kind in "iuf" and bool(np.isfinite(array))


def is_zero(value: Any) -> bool:
    return not is_traced(value) and np.array_equal(value, 0)


def check_positive(name: str, value: Any, example: str) -> None:
    if not is_traced(value) and not (is_real_number(value) and value > 0):
        raise ValueError(
            f"`{name}` must be a positive, finite number, but it is {value!r}. "
            f"Pass, for example, {example}."
        )


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_integer or value < minimum:
        raise ValueError(
            f"`{name}` must be a positive integer, but it is {value!r}. "
            f"Pass a whole number of at least {minimum}."
        )


def check_scalar_logdensity(value: Any) -> None:
    if not jax.tree_util.all_leaves([value]) or np.shape(value) != ():
        raise ValueError(
            "`logdensity_fn` must return a scalar for one position, but it returned "
            f"shape {jax.tree.map(np.shape, value)}. Sum the terms with `jnp.sum`."
        )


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
