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


def check_at_most(name: str, value: float, limit: float) -> None:
    if value > limit:
        raise ValueError(
            f"`{name}` is {value:,.0f}, past its limit. Pass at most {limit:,}."
        )


def check_scalar_logdensity(value: Any) -> None:
    if not jax.tree_util.all_leaves([value]) or np.shape(value) != ():
        raise ValueError(
            "`logdensity_fn` must return a scalar for one position, but it returned "
            f"shape {jax.tree.map(np.shape, value)}. Sum the terms with `jnp.sum`."
        )


def float64_hint(dtype: Any, remedy: str | None = None) -> str:
    """A sentence to end a message with, unless the run has double precision."""
    if dtype == np.float64:
        return ""
    if remedy is None and jax.enable_x64.value:
        remedy = "a first position of that type"
    remedy = remedy or '`jax.config.update("jax_enable_x64", True)`'
    return (
        f" The run uses {dtype}, which may not carry this model: enable float64 with "
        f"{remedy}."
    )


def check_callable(logdensity_fn: Any) -> None:
    if not callable(logdensity_fn):
        raise TypeError(
            f"`logdensity_fn` is {logdensity_fn!r}. Pass a function of one position, "
            "such as `from_model(model).logdensity_fn`."
        )
