"""A program for any number of rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import map_blocks, map_rows
from blackjax_asvgd._devices.executor import Compiled
from blackjax_asvgd._devices.program import Program

_WORTH_A_THREAD = 50_000  # numbers in a batch, which take as long as handing it over


class Batched:
    """``program(*shared, row)``, compiled for batches of one size, and run in threads.

    A batch is worked through in blocks. Blocks of 1 are a loop that skips the padding.
    """

    def __init__(
        self,
        program: Program,
        example: Any,
        batch_size: int,
        *shared: np.ndarray,
        block_size: int | None = None,
        mesh: Mesh | None = None,
        is_hot: bool = False,
    ) -> None:
        def apply(data: Any, shared: Any, batch: Any) -> Any:
            of_a_row = partial(program.call, data, *shared)
            if block_size == 1:
                return _one_by_one(of_a_row, program.shapes, *batch)
            size = block_size or program.block_size(mesh)
            return map_blocks(jax.vmap(of_a_row), size, batch[0])

        rows = jax.tree.map(lambda leaf: np.stack([leaf] * batch_size), example)
        batch, self._size = (rows, np.int32(0)), batch_size
        self.compiled = Compiled(apply, program.data, shared, batch, mesh, is_hot)
        self._inputs, self._outputs = map(jax.tree.structure, (rows, program.shapes))
        is_large = batch_size * program.footprint > _WORTH_A_THREAD
        self._in_threads = is_large and self.compiled.is_concurrent

    def __call__(self, rows: Any) -> Any:
        return self.given()(rows)

    def given(self, *shared: np.ndarray) -> Callable[[Any], Any]:
        call, size = self.compiled.given(shared), self._size

        def of_a_batch(*leaves: Any) -> list[np.ndarray]:
            if (count := len(leaves[0])) < size:
                leaves = tuple(np.resize(x, (size, *x.shape[1:])) for x in leaves)
            outputs = call((jax.tree.unflatten(self._inputs, leaves), count))
            return [array[:count] for array in jax.tree.leaves(outputs)]

        def of_rows(rows: Any) -> Any:
            leaves = map_rows(of_a_batch, jax.tree.leaves(rows), size, self._in_threads)
            return jax.tree.unflatten(self._outputs, leaves)

        return of_rows


def _one_by_one(fn: Callable[[Any], Any], shapes: Any, rows: Any, count: Any) -> Any:
    def fill(number: jax.Array, outputs: Any) -> Any:
        put = partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        row = jax.lax.dynamic_index_in_dim(rows, number, keepdims=False)
        return jax.tree.map(put, outputs, fn(row))

    blank = jax.tree.map(lambda x: jnp.zeros((len(rows), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, blank)
