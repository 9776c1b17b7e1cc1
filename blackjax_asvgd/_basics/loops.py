"""Control flow for code that is written once: Python's in NumPy, and ``lax``'s in JAX.

``xp`` is the ``namespace`` of the arrays at hand.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Carry = TypeVar("Carry")


def while_loop(
    xp: Any,
    goes_on: Callable[[Carry], Any],
    body: Callable[[Carry], Carry],
    carry: Carry,
) -> Carry:
    if xp is not np:
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def for_loop(
    xp: Any, count: Any, body: Callable[[Any, Carry], Carry], carry: Carry
) -> Carry:
    if xp is not np:
        return jax.lax.fori_loop(0, count, body, carry)
    for number in range(count):
        carry = body(number, carry)
    return carry


def choose(
    xp: Any, condition: Any, first: Callable[[], Carry], second: Callable[[], Carry]
) -> Carry:
    if xp is not np:
        return jax.lax.cond(condition, first, second)
    return first() if condition else second()


def assign(array: Any, index: Any, values: Any) -> Any:
    """``array[index] = values``, which NumPy does in place."""
    if isinstance(array, jax.Array):
        return array.at[index].set(values, unique_indices=True)
    array[index] = values
    return array
