"""The target's compiled functions, for rows of positions on the host."""

import math

import numpy as np

from blackjax_asvgd._checks import Columns
from blackjax_asvgd._devices import Batched
from blackjax_asvgd._recipe.search.paths import mark_failures
from blackjax_asvgd._run import Cloud, Draws, Target

_MAX_WATCHED_OUTPUTS = 2000


class Density:
    """Positions behind any axes to a cloud, with failures as in ``Evaluate``."""

    def __init__(self, target: Target, batch_size: int) -> None:
        self._batched = Batched(target.density, target.centre, batch_size)
        self.compiled = self._batched.compiled

    def __call__(self, position: np.ndarray) -> Cloud:
        rows = position.reshape(-1, position.shape[-1])
        return Cloud(rows, *self.evaluate(rows)).reshape(*position.shape[:-1])

    def evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mark_failures(*self._batched(rows))


class Features:
    """What the checks watch: the coordinates, the log density, and the user's sites."""

    def __init__(self, target: Target, num_particles: int) -> None:
        batch_size = min(num_particles, target.outputs.block_size())
        self._outputs = Batched(target.outputs, target.centre, batch_size)
        self.compiled = self._outputs.compiled
        sizes = {name: leaf.size for name, leaf in target.outputs.shapes.items()}
        self._watched = sizes if sum(sizes.values()) <= _MAX_WATCHED_OUTPUTS else {}
        outputs = [name for name, size in self._watched.items() for _ in range(size)]
        self.columns = Columns(target.sites, outputs)

    def __call__(self, cloud: Cloud | Draws) -> np.ndarray:
        shape = cloud.logdensity.shape
        parts = [cloud.position, cloud.logdensity]
        if self._watched:
            outputs = self._outputs(cloud.position.reshape(math.prod(shape), -1))
            parts += [outputs[name] for name in self._watched]
        return np.dstack(
            [part.reshape(*shape, part.size // math.prod(shape)) for part in parts]
        )
