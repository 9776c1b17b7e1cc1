"""The compiled gradient of the model, for any number of rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import map_blocks, map_rows
from blackjax_asvgd._devices import Compiled, Program
from blackjax_asvgd._recipe.hmc.trajectory import Differentiate
from blackjax_asvgd._recipe.widths import Widths


class Gradients:
    """Of ``program(first, z)``, where ``first`` is the same for all rows.

    A hot model gets a second program, which leaves the value out.
    """

    def __init__(
        self,
        program: Program,
        first: Any,
        point: np.ndarray,
        widths: Widths,
        mesh: Mesh | None,
    ) -> None:
        lane = widths.walkers // widths.lanes
        is_one_by_one = widths.is_on_the_host and widths.block == 1

        def evaluate(wants_value: bool, data: Any, first: Any, batch: Any) -> Any:
            def at(z: jax.Array) -> Any:
                value, gradient = program.call(data, first, z)
                return value if wants_value else z[0], gradient

            if is_one_by_one:
                return _one_by_one(at, *batch)
            return map_blocks(jax.vmap(at), widths.block, batch[0])

        def batch_of(count: int) -> np.ndarray:
            # On a CPU, a block takes twice as long in a compiled loop as on its own.
            is_split = widths.is_on_the_host and not is_one_by_one
            return np.tile(point, (min(count, widths.block) if is_split else count, 1))

        # The search takes few rows at a time, and padding costs as much as they do.
        counts = [min(lane, widths.search_paths), lane] if widths.is_hot else [lane]
        self._batches = [batch_of(n if widths.is_on_the_host else lane) for n in counts]
        self.compiled = [
            Compiled(
                partial(evaluate, not is_second),
                *(program.data, first, (batch, np.int32(0)), mesh),
                is_hot=widths.is_hot,
            )
            for is_second, batch in enumerate(self._batches)
        ]
        self.is_concurrent = self.compiled[0].is_concurrent
        self._in_threads = self.is_concurrent and widths.lanes > 1

    def given(self, first: Any) -> Differentiate:
        calls = [compiled.given(first) for compiled in self.compiled]

        def differentiate(rows: np.ndarray, wants_values: bool) -> Any:
            number = 0 if wants_values else -1
            call, shape = calls[number], self._batches[number].shape

            def of_a_batch(rows: np.ndarray) -> list[np.ndarray]:
                batch = rows if rows.shape == shape else np.resize(rows, shape)
                return [array[: len(rows)] for array in call((batch, len(rows)))]

            return map_rows(of_a_batch, [rows], shape[0], self._in_threads)

        return differentiate


def _one_by_one(
    at: Callable[[jax.Array], Any], rows: jax.Array, count: jax.Array
) -> Any:
    """Only as far as ``count``, so that padding takes no time."""

    def fill(number: jax.Array, outputs: Any) -> Any:
        put = partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        row = jax.lax.dynamic_index_in_dim(rows, number, keepdims=False)
        return tuple(map(put, outputs, at(row)))

    blank = jnp.zeros_like(rows[:, 0]), jnp.zeros_like(rows)
    return jax.lax.fori_loop(0, count, fill, blank)
