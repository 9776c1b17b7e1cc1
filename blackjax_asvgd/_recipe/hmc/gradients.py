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
        def evaluate(wants_value: bool, data: Any, first: Any, lane: Any) -> Any:
            def at(z: jax.Array) -> Any:
                value, gradient = program.call(data, first, z)
                return value if wants_value else z[0], gradient

            if widths.is_on_the_host:
                return _of_the_first_rows(at, widths.block, *lane)
            return map_blocks(jax.vmap(at), program.block_size(mesh), lane[0])

        self._lane = np.tile(point, (widths.walkers // widths.lanes, 1))
        example = program.data, first, (self._lane, np.int32(0)), mesh
        self.compiled = [
            Compiled(partial(evaluate, wants_value), *example, is_hot=widths.is_hot)
            for wants_value in (True, False)[: 1 + widths.is_hot]
        ]
        self.is_concurrent = self.compiled[0].is_concurrent
        self._in_threads = self.is_concurrent and widths.lanes > 1

    def given(self, first: Any) -> Differentiate:
        calls = [compiled.given(first) for compiled in self.compiled]

        def of_a_lane(call: Callable[[Any], Any], rows: np.ndarray) -> list[np.ndarray]:
            count = len(rows)
            lane = (
                rows if count == len(self._lane) else np.resize(rows, self._lane.shape)
            )
            return [array[:count] for array in call((lane, count))]

        def differentiate(rows: np.ndarray, wants_values: bool) -> Any:
            each = partial(of_a_lane, calls[0 if wants_values else -1])
            return map_rows(each, rows, len(self._lane), self._in_threads)

        return differentiate


def _of_the_first_rows(
    at: Callable[[jax.Array], Any], block: int, rows: jax.Array, count: jax.Array
) -> Any:
    """Block by block, and only as far as ``count``, so that padding takes no time."""
    if len(rows) <= block:
        return jax.vmap(at)(rows)

    def fill(number: jax.Array, outputs: Any) -> Any:
        start = number * block  # a last block that is short overlaps the one before
        some = jax.lax.dynamic_slice_in_dim(rows, start, block)
        found = jax.vmap(at)(some) if block > 1 else [x[None] for x in at(some[0])]
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return tuple(map(put, outputs, found))

    blank = jnp.zeros_like(rows[:, 0]), jnp.zeros_like(rows)
    return jax.lax.fori_loop(0, -(-count // block), fill, blank)
