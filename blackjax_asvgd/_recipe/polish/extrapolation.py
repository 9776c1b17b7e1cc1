"""A white cloud's gradients, mostly extrapolated if the target is nearly normal."""

import numpy as np

from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.coordinates.base import Form
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.polish.refitting import misfit
from blackjax_asvgd._run import Cloud, Cost, Draws

_NEARLY_LINEAR = 0.01  # the largest misfit of any coordinate
_TRUE_EVERY = 3  # calls, on such a target


class ExtrapolatedDensity:
    """For the draws of one mode in all chains, as one N x d cloud."""

    def __init__(
        self, job: Job, form: Form, whitening: Whitening, known: Cloud
    ) -> None:
        self._job, self._form, self.whitening, self.known = job, form, whitening, known
        self._every = _TRUE_EVERY if misfit(known).max() < _NEARLY_LINEAR else 1
        self._calls = self._uncharged = 0

    def __call__(self, white: np.ndarray) -> Cloud:
        self._calls += 1
        if self._calls % self._every == 0:
            return self._evaluate(white)
        known, shift = self.known, white - self.known.position
        rise = np.sum(shift * (known.gradient - shift / 2), axis=-1)
        return Cloud(white, known.logdensity + rise, known.gradient - shift)

    def made_true(self, white: Cloud) -> Cloud:
        is_true = self._every == 1 or white is self.known
        return white if is_true else self._evaluate(white.position)

    def take_cost(self) -> Cost:
        """Of the true gradients since this was last asked."""
        count, self._uncharged = self._uncharged, 0
        return Cost(count * len(self.known.position), count)

    def to_draws(self, white: Cloud) -> Draws:
        z, logdensity, _ = white
        unwhitened = Draws(self.whitening.to_position(z), logdensity)
        return self._job.coordinates.to_model(unwhitened, self._form)

    def _evaluate(self, white: np.ndarray) -> Cloud:
        position = self.whitening.to_position(white)
        _, values, gradients = self._job.local_density(position, self._form)
        self.known = Cloud(white, values, self.whitening.gradient_to_white(gradients))
        self._uncharged += 1
        return self.known
