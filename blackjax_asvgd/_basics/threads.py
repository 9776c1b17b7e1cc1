"""Sharing work among cores. XLA and NumPy release the interpreter lock meanwhile."""

import contextlib
import contextvars
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np


def usable_cores() -> int:
    """Those that this process may use, under ``taskset``, Slurm or a container too."""
    limits = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with contextlib.suppress(OSError, ValueError):  # the quota may be "max"
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)


_workers = ThreadPoolExecutor(usable_cores(), "asvgd-run")
_is_shared = contextvars.ContextVar("is_shared", default=False)


def map_in_threads(fn: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Work that is already in one of those threads is done in turn."""
    if len(items) == 1 or _is_shared.get():
        return [*map(fn, items)]
    context = contextvars.copy_context()  # which holds NumPy's error state
    context.run(_is_shared.set, True)
    return [*_workers.map(lambda item: context.copy().run(fn, item), items)]


def map_rows(
    fn: Callable[[np.ndarray], Sequence[np.ndarray]],
    rows: np.ndarray,
    batch_size: int,
    in_threads: bool,
) -> tuple[np.ndarray, ...]:
    """``fn(rows)``, for so many rows at a time."""
    if len(rows) <= batch_size:
        return tuple(fn(rows))
    batches = [rows[n : n + batch_size] for n in range(0, len(rows), batch_size)]
    parts = map_in_threads(fn, batches) if in_threads else map(fn, batches)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
