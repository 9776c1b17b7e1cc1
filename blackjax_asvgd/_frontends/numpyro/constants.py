"""The numbers among a model's arguments, by the names of its parameters."""

import inspect
import math
from collections.abc import Collection, Iterator, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np

from blackjax_asvgd._basics import dotted
from blackjax_asvgd._frontends.numpyro.data import (
    columns_of,
    is_data,
    is_table,
    to_numpy,
)
from blackjax_asvgd._frontends.room import MAX_GROUP_BYTES


def constant_data(
    model: Any, args: Any, kwargs: Any, observed: Collection[np.ndarray]
) -> dict[str, np.ndarray]:
    """Copies of those that are not observations, as far as they fit in a group."""
    found, room = {}, MAX_GROUP_BYTES
    for name, array in _arrays(_by_name(model, args, kwargs or {})):
        if array.nbytes <= room and not any(_are_alike(array, y) for y in observed):
            while (name := dotted(name)) in found:  # as "a.b" is, beside a dict `a`
                name += "_"
            # netCDF has no 16-bit floats.
            found[name] = array.astype("f4" if array.dtype == "f2" else array.dtype)
            room -= array.nbytes
    return found


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Equal, but for the rounding to 32 bits that JAX may have done to one of them."""
    if first.shape != second.shape:
        return False
    dtype = np.float32 if np.float32 in (first.dtype, second.dtype) else np.float64
    with np.errstate(over="ignore"):
        return np.array_equal(first.astype(dtype), second.astype(dtype), equal_nan=True)


def _by_name(model: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    try:
        bound = inspect.signature(model).bind(*args, **kwargs)
    except (TypeError, ValueError):  # a decorator has hidden or changed the parameters
        return {"args": args, **kwargs}
    parameters = bound.signature.parameters
    return {
        name: value
        for name, value in bound.arguments.items()
        if parameters[name].kind != inspect.Parameter.VAR_KEYWORD
    } | dict(kwargs)


def _arrays(value: Any, *path: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    is_sequence = isinstance(value, list | tuple)
    if is_data(value) and is_table(value):
        value = columns_of(value)
    if isinstance(value, Mapping):
        for key, part in value.items():
            yield from _arrays(part, *path, key)
    elif is_sequence and not all(isinstance(part, Real) for part in value):
        yield from _arrays(dict(enumerate(value)), *path)
    elif is_sequence or _is_array(value):
        array = to_numpy(value)
        if array.dtype.kind in "biuf" and array.size:
            yield ".".join(map(str, path)), array


def _is_array(value: Any) -> bool:
    if isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return value.is_fully_addressable and not is_key
    # A sparse matrix is stored in full, and other data may still be on disk.
    if is_data(value) and type(value) is not np.ndarray:
        return 8 * math.prod(getattr(value, "shape", ())) <= MAX_GROUP_BYTES
    return is_data(value) or isinstance(value, Real)
