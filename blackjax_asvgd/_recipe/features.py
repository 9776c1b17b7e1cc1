"""The numbers of each draw that the checks watch."""

import math

import numpy as np

from blackjax_asvgd._checks import Columns
from blackjax_asvgd._devices import Batched
from blackjax_asvgd._run import Draws, Target

_MAX_WATCHED_OUTPUTS = 2000


class Features:
    """The coordinates, the log density, and the user's sites."""

    def __init__(self, target: Target, num_particles: int) -> None:
        batch_size = min(num_particles, target.outputs.block_size())
        self._outputs = Batched(target.outputs, target.centre, batch_size)
        self.compiled = self._outputs.compiled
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

    def __call__(self, cloud: Draws) -> np.ndarray:
        shape = cloud.logdensity.shape
        parts = [cloud.position, cloud.logdensity]
        if self._watched:
            outputs = self._outputs(cloud.position.reshape(math.prod(shape), -1))
            parts += [outputs[name] for name in self._watched]
        return np.concatenate(
            [part.reshape(*shape, part.size // math.prod(shape)) for part in parts],
            axis=-1,
        )
