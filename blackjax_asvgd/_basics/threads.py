"""Sharing work among cores. XLA and NumPy release the interpreter lock meanwhile."""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from blackjax_asvgd._basics.machine import usable_cores

_NUM_WORKERS = usable_cores()
_workers = ThreadPoolExecutor(_NUM_WORKERS, "asvgd-run")
_is_shared = contextvars.ContextVar("is_shared", default=False)


def map_in_threads(fn: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Work that is already in one of those threads is done in turn."""
    if min(len(items), _NUM_WORKERS) == 1 or _is_shared.get():
        return [*map(fn, items)]
    context = contextvars.copy_context()  # which holds NumPy's error state
    context.run(_is_shared.set, True)
    return [*_workers.map(lambda item: context.copy().run(fn, item), items)]


def map_rows(
    fn: Callable[..., Sequence[np.ndarray]],
    arrays: Sequence[np.ndarray],
    batch_size: int,
    in_threads: bool,
) -> tuple[np.ndarray, ...]:
    """``fn(*arrays)``, for so many of their rows at a time."""
    starts = range(0, len(arrays[0]), batch_size)
    if len(starts) <= 1:
        return tuple(fn(*arrays))

    def of_a_batch(start: int) -> Sequence[np.ndarray]:
        return fn(*(array[start : start + batch_size] for array in arrays))

    parts = (map_in_threads if in_threads else map)(of_a_batch, starts)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
