"""A white cloud's gradients, partly extrapolated if the target is nearly normal.

Its moves are small, so float32 does for a white cloud. To save memory, only a few of
its rows at a time are in the model's coordinates.
"""

from collections.abc import Callable, Sequence

import numpy as np

from blackjax_asvgd._adaptive import misfits_of
from blackjax_asvgd._basics import map_rows
from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.clouds import whiten
from blackjax_asvgd._recipe.coordinates.base import Map, as_draws
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._run import Cloud, Draws

# Below each of these in the largest misfit, one more call in a row is extrapolated.
_NEARLY_LINEAR = np.array([0.01, 0.1])
_NUMBERS_AT_ONCE = 2**19  # 4 MiB, which stay in the cache
_WHITE = np.float32


class ExtrapolatedDensity:
    """For the draws of one mode in all chains, as one N x d cloud."""

    def __init__(
        self, job: Job, coordinates: Map, whitening: Whitening, cloud: Cloud
    ) -> None:
        self._job, self._coordinates, self.whitening = job, coordinates, whitening
        self.known = Cloud(*self._by_rows(self._whitened, cloud))
        self.misfit = float(misfits_of(self.known.position, self.known.gradient).max())
        self._every = 1 + np.sum(self.misfit < _NEARLY_LINEAR)
        self._calls = 0

    def __call__(self, white: np.ndarray) -> Cloud:
        self._calls += 1
        if self._calls % self._every == 0:
            return self._evaluate(white)
        known, shift = self.known, white - self.known.position
        rise = np.einsum("nd,nd->n", shift, known.gradient - shift / 2)
        return Cloud(white, known.logdensity + rise, known.gradient - shift)

    def made_true(self, white: Draws) -> Draws | None:
        """With its true log densities, unless it has met a wall."""
        if self._every == 1 or white.position is self.known.position:
            return white
        cloud = self._evaluate(white.position)
        return Draws.of(cloud) if cloud.is_bounded() else None

    def to_draws(self, white: Draws) -> Draws:
        return Draws(*self._by_rows(self._to_model, white))

    def _to_model(self, white: np.ndarray, logdensity: np.ndarray) -> Draws:
        unwhitened = Draws(self.whitening.to_position(white), logdensity)
        return as_draws(self._coordinates, unwhitened)

    def _evaluate(self, white: np.ndarray) -> Cloud:
        def at(rows: np.ndarray) -> Sequence[np.ndarray]:
            z = self.whitening.to_position(rows)
            _, values, gradients = self._job.local_density(z, self._coordinates)
            return values, self.whitening.gradient_to_white(gradients).astype(_WHITE)

        with self._job.meter.side_by_side():
            self.known = Cloud(white, *self._by_rows(at, [white]))
        return self.known

    def _whitened(self, *rows: np.ndarray) -> Sequence[np.ndarray]:
        position, logdensity, gradient = whiten(Cloud(*rows), self.whitening)
        return position.astype(_WHITE), logdensity, gradient.astype(_WHITE)

    def _by_rows(
        self, fn: Callable[..., Sequence[np.ndarray]], arrays: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, ...]:
        dimension, unit = arrays[0].shape[1], self._job.widths.walkers
        size = unit * max(_NUMBERS_AT_ONCE // (unit * dimension), 2)
        return map_rows(fn, arrays, size, self._job.moves.is_concurrent)
