"""The numbers of each draw that the checks watch."""

import math

import numpy as np

from blackjax_asvgd._basics import map_rows
from blackjax_asvgd._checks import Columns
from blackjax_asvgd._devices import Batched
from blackjax_asvgd._run import Draws, Target

_MAX_WATCHED_OUTPUTS = 2000  # numbers a draw; more would slow the checks down


class Features:
    """The coordinates, the log density, and the user's sites."""

    def __init__(self, target: Target, num_particles: int) -> None:
        self._batch_size = min(num_particles, target.outputs.block_size())
        self.outputs = Batched(target.outputs, target.centre, self._batch_size)
        # An unbounded latent site is its coordinates.
        plain = {
            n
            for n, is_free in zip(target.sites, target.unbounded, strict=True)
            if is_free
        }
        shapes = target.outputs.shapes
        sizes = {name: leaf.size for name, leaf in shapes.items() if name not in plain}
        self._watched = sizes if sum(sizes.values()) <= _MAX_WATCHED_OUTPUTS else {}
        outputs = [name for name, size in self._watched.items() for _ in range(size)]
        self.columns = Columns(target.sites, outputs)

    def __call__(self, draws: Draws) -> list[np.ndarray]:
        """Arrays with two leading axes, and then one of features."""
        shape = np.atleast_2d(draws.logdensity).shape
        parts = [*draws]
        if self._watched:
            rows = draws.position.reshape(math.prod(shape), -1)
            parts += map_rows(self._watch, [rows], self._batch_size, in_threads=True)
        return [part.reshape(*shape, part.size // math.prod(shape)) for part in parts]

    def _watch(self, rows: np.ndarray) -> list[np.ndarray]:
        outputs = self.outputs(rows)
        return [outputs[name] for name in self._watched]
