"""Row-by-row work in blocks, to bound its memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from blackjax_asvgd._basics.threads import map_in_threads

_BLOCK_NUMBERS = 2**17  # so that what is made from a block stays in the cache
_MIN_COLUMNS = 16  # since NumPy is slow along a shorter last axis


def map_blocks(fn: Callable[..., Any], block_size: int, *arrays: Any) -> Any:
    """Compute ``fn(*arrays)`` on at most ``block_size`` rows at a time.

    Unlike ``lax.map(batch_size=...)``, this compiles ``fn`` once, with no second copy
    for a remainder, and a block takes every k-th row, so that rows which are sharded
    over devices stay where they are.
    """
    num_rows = jax.tree.leaves(arrays)[0].shape[0]
    if num_rows <= block_size:
        return fn(*arrays)
    num_blocks = -(-num_rows // block_size)
    padding = -num_rows % num_blocks

    def split(array: jax.Array) -> jax.Array:
        array = jnp.concatenate([array, array[:padding]])
        return array.reshape(-1, num_blocks, *array.shape[1:]).swapaxes(0, 1)

    def join(array: jax.Array) -> jax.Array:
        shape = (num_rows + padding, *array.shape[2:])
        return array.swapaxes(0, 1).reshape(shape)[:num_rows]

    blocks = jax.lax.map(lambda block: fn(*block), jax.tree.map(split, arrays))
    return jax.tree.map(join, blocks)


def map_columns(
    fn: Callable[[np.ndarray], Sequence[np.ndarray]], parts: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """``fn(np.dstack(parts))``, a few columns at a time. Results end in that axis."""
    width = max(_BLOCK_NUMBERS // math.prod(parts[0].shape[:2]), _MIN_COLUMNS)
    blocks = [
        part[..., start : start + width]
        for part in map(np.atleast_3d, parts)
        for start in range(0, part.shape[-1], width)
    ]
    found = zip(*map_in_threads(fn, blocks), strict=True)
    return [np.concatenate(each, axis=-1) for each in found]


def evenly(num_rows: int, count: int) -> np.ndarray:
    """``count`` indices, spread evenly over the rows."""
    return (2 * np.arange(count) + 1) * num_rows // (2 * count)
