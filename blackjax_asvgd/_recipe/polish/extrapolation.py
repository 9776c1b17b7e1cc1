"""A white cloud's gradients, partly extrapolated if the target is nearly normal.

Its moves are small, so float32 does for a white cloud. To save memory, only a few of
its rows at a time are in the model's coordinates.
"""

from collections.abc import Callable, Sequence

import numpy as np

from blackjax_asvgd._basics import map_rows
from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.clouds import whiten
from blackjax_asvgd._recipe.coordinates.base import Form, is_same_form
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.polish.refitting import misfit
from blackjax_asvgd._run import Cloud, Cost, Draws

# Below each of these in the largest misfit, one more call in a row is extrapolated.
_NEARLY_LINEAR = np.array([0.01, 0.1])
_NUMBERS_AT_ONCE = 2**19
_WHITE = np.float32


class ExtrapolatedDensity:
    """For the draws of one mode in all chains, as one N x d cloud."""

    def __init__(
        self, job: Job, form: Form, whitening: Whitening, cloud: Cloud
    ) -> None:
        self._job, self._form, self.whitening = job, form, whitening
        self.known = Cloud(
            *self._by_rows(
                lambda *rows: _single(whiten(Cloud(*rows), whitening)), cloud
            )
        )
        self.misfit = float(misfit(self.known).max())
        self._every = 1 + np.sum(self.misfit < _NEARLY_LINEAR)
        self._calls = self._uncharged = 0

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

    def take_cost(self) -> Cost:
        """Of the true gradients since this was last asked."""
        count, self._uncharged = self._uncharged, 0
        return Cost(count * len(self.known.position), count)

    def to_draws(self, white: Draws) -> Draws:
        return Draws(*self._by_rows(self._to_model, white))

    def logdensity_of_the_model(self, white: Draws) -> np.ndarray:
        if is_same_form(self._form, self._job.coordinates.as_written):
            return white.logdensity
        return self._by_rows(lambda *rows: self._to_model(*rows)[1:], white)[0]

    def _to_model(self, white: np.ndarray, logdensity: np.ndarray) -> Draws:
        unwhitened = Draws(self.whitening.to_position(white), logdensity)
        return self._job.coordinates.to_model(unwhitened, self._form)

    def _evaluate(self, white: np.ndarray) -> Cloud:
        def at(rows: np.ndarray) -> Sequence[np.ndarray]:
            z = self.whitening.to_position(rows)
            _, values, gradients = self._job.local_density(z, self._form)
            return values, self.whitening.gradient_to_white(gradients).astype(_WHITE)

        self.known = Cloud(white, *self._by_rows(at, [white]))
        self._uncharged += 1
        return self.known

    def _by_rows(
        self, fn: Callable[..., Sequence[np.ndarray]], arrays: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, ...]:
        dimension, unit = arrays[0].shape[1], self._job.widths.walkers
        size = unit * max(_NUMBERS_AT_ONCE // (unit * dimension), 2)
        return map_rows(fn, arrays, size, in_threads=self._job.widths.lanes > 1)


def _single(cloud: Cloud) -> Cloud:
    position, logdensity, gradient = cloud
    return Cloud(position.astype(_WHITE), logdensity, gradient.astype(_WHITE))
