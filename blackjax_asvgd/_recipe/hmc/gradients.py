"""The compiled gradient of the model, for any number of rows."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import map_blocks, map_rows
from blackjax_asvgd._devices import Compiled, Program
from blackjax_asvgd._recipe.hmc.trajectory import Differentiate

# From here on faster code repays its compiling, and so does a second program that
# leaves the value out.
HOT_FOOTPRINT = 50_000


class Gradients:
    """Of ``program(first, z)``, where ``first`` is the same for all rows."""

    def __init__(
        self, program: Program, first: Any, lane: np.ndarray, mesh: Mesh | None
    ) -> None:
        """``lane`` is an example of the rows of one compiled call."""

        def both(data: Any, first: Any, rows: Any) -> Any:
            batched = jax.vmap(lambda z: program.call(data, first, z))
            return map_blocks(batched, program.block_size(mesh), rows)

        def without_values(data: Any, first: Any, rows: Any) -> Any:
            return rows[:, 0], both(data, first, rows)[1]

        is_hot, self._lane = program.footprint > HOT_FOOTPRINT, lane
        self.compiled = [
            Compiled(fn, program.data, first, lane, mesh, is_hot=is_hot)
            for fn in (both, without_values)[: 1 + is_hot]
        ]
        self.is_concurrent = self.compiled[0].is_concurrent

    def given(self, first: Any, in_threads: bool) -> Differentiate:
        calls = [compiled.given(first) for compiled in self.compiled]
        size, dimension = self._lane.shape

        def differentiate(rows: np.ndarray, wants_values: bool) -> Any:
            call = calls[0 if wants_values else -1]

            def of_a_lane(lane: np.ndarray) -> list[np.ndarray]:
                if len(lane) == size:
                    return call(lane)
                return [
                    x[: len(lane)] for x in call(np.resize(lane, (size, dimension)))
                ]

            return map_rows(of_a_lane, rows, size, in_threads and self.is_concurrent)

        return differentiate
