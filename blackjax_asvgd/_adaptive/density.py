"""A log density for rows, and the choice between NumPy and JAX for the work around it.

Compiling the start and the step takes far longer than running them. So outside a trace
a CPU runs them in NumPy, and compiles only the gradient.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._adaptive.start import NUM_RUNS
from blackjax_asvgd._basics import (
    check_scalar_logdensity,
    flatten,
    full_precision,
    map_blocks,
    mark_failures,
    unraveller,
)
from blackjax_asvgd._devices import Batched, Program, is_tracing

_WIDE = 32  # rows of a hot model's second program. Beyond that, a batch gains little.


class Density:
    """An ``Evaluate``, for particles like those of ``cloud``."""

    def __init__(
        self, logdensity_fn: Callable[[Any], Array], cloud: Any, batch_size: int | None
    ) -> None:
        self.unravel = unravel = unraveller(cloud)
        self._batch_size, asked = batch_size, jax.default_matmul_precision.value
        rows = jax.eval_shape(flatten, cloud)
        self._row = np.zeros(rows.shape[1], rows.dtype)

        @jax.jit  # so that it is traced once, for batches of every size
        @jax.value_and_grad
        def of_a_row(row: Array) -> Array:
            with full_precision(asked):
                value = logdensity_fn(unravel(row))
            check_scalar_logdensity(value)
            return jnp.asarray(value, row.dtype)

        self._of_a_row = of_a_row
        self._of_a_block = jax.jit(lambda x: mark_failures(*jax.vmap(of_a_row)(x)))
        self._jitted = cache(lambda fn: jax.jit(full_precision()(partial(fn, self))))
        self._batched = cache(lambda size: Batched(self._program, self._row, size))

    @cached_property
    def _program(self) -> Program:
        return Program(self._of_a_row, self._row)

    def __call__(self, rows: Any, block: int | None = None) -> tuple[Any, Any]:
        """Traced calls with the same ``block`` size share their compiled code."""
        size = self._batch_size or len(rows)
        if isinstance(rows, Array):
            size = min(size, block or size)
            return map_blocks(self._of_a_block, size, rows)
        is_wide = self._program.is_hot and min(size, len(rows)) >= _WIDE
        size = _WIDE if is_wide else min(NUM_RUNS, self._batch_size or NUM_RUNS)
        return mark_failures(*self._batched(size)(rows))

    def run(self, fn: Callable[..., Any], *args: Any) -> Any:
        """``fn(self, *args)``, as JAX arrays."""
        if is_tracing() or not all(map(_is_on_one_cpu, jax.tree.leaves(args))):
            return self._jitted(fn)(*args)
        with np.errstate(all="ignore"):
            outputs = fn(self, *jax.tree.map(np.asarray, args))
        return jax.device_put(outputs)


def _is_on_one_cpu(array: Any) -> bool:
    devices = array.devices() if isinstance(array, Array) else []
    return len(devices) <= 1 and all(device.platform == "cpu" for device in devices)
