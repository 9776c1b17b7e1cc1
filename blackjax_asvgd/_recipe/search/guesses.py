"""Where other modes may be, given those that are known.

Most come from a symmetry, exact or broken: a sign, or the order of components. In many
dimensions random starts hardly ever land in a narrow basin, and these guesses do.
"""

from collections.abc import Sequence

import numpy as np

from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.hills import Hill
from blackjax_asvgd._recipe.search.paths import Seeds, scatter_seeds

_NEAR, _HOP, _RAY = 2.0, 50.0, 200.0  # sds of a mode: the least, and the most of each
_NUM_RAYS, _MAX_LEADS = 256, 0.125  # and the share of the runs that they may start
_MAX_MULTIPLE = 3.0  # of a mode's position
_BOX_MARGIN = 0.3  # of the width of the box around all modes, on each side


def guess_seeds(
    rng: np.random.Generator, job: Job, modes: Sequence[Hill], count: int
) -> Seeds:
    """The runs take the kinds of guess in turn."""
    guess = _Guesses(rng, job, modes)
    kinds = [guess.mirrored, guess.level, guess.hopped, guess.shuffled, guess.blind]
    kinds += [guess.flipped, guess.level, guess.multiplied]
    if len(modes) > 1:
        kinds += [guess.between, guess.crossed, guess.between, guess.hopped]
    leads = guess.leads()[: int(_MAX_LEADS * count)]
    others = [kinds[run % len(kinds)]() for run in range(count - len(leads))]
    centres = np.vstack([job.to_home(np.stack(others)), leads])
    # Where the density is not finite, a run is drawn again from this near by.
    radii = np.broadcast_to(guess.jitter, centres.shape)
    return Seeds(centres, radii, np.full(count, True))


class _Guesses:
    """In the model's coordinates, which have the symmetries. Only leads are at home."""

    def __init__(
        self, rng: np.random.Generator, job: Job, modes: Sequence[Hill]
    ) -> None:
        self._rng, self._job, self._modes = rng, job, modes
        self._target = target = job.target
        self._reach = job.settings.search_effort
        self._centres = job.to_model(np.stack([mode.gaussian.shift for mode in modes]))
        _, self._site, sizes = np.unique(
            target.sites, return_inverse=True, return_counts=True
        )
        self._spans = [np.flatnonzero(self._site == n) for n in range(len(sizes))]
        self._radii = scatter_seeds(target.centre, target.unbounded).radii
        self.jitter = np.minimum(modes[0].gaussian.scale, 1)

    def blind(self) -> np.ndarray:
        offset = self._radius() * self._rng.uniform(-1, 1, len(self._site))
        return self._target.centre + offset

    def level(self) -> np.ndarray:
        """All entries of a site are alike, and half of the time all sites too."""
        levels = self._rng.uniform(-1, 1, len(self._spans))
        levels = levels[self._site] if self._rng.random() < 0.5 else levels[0]
        return self._target.centre + self._radius() * levels

    def mirrored(self) -> np.ndarray:
        """Scales are never negative, so logs and logits mostly keep their values."""
        is_flipped = self._target.unbounded | (self._rng.random() < 0.25)
        return np.where(is_flipped, -1, 1) * self._centre()

    def flipped(self) -> np.ndarray:
        """Some sites change their signs."""
        return self._rng.choice([-1, 1], len(self._spans))[self._site] * self._centre()

    def multiplied(self) -> np.ndarray:
        factor = self._rng.uniform(-1, 1) * _MAX_MULTIPLE * self._reach
        return np.where(self._target.unbounded, factor, 1) * self._centre()

    def shuffled(self) -> np.ndarray:
        """Sites of one size have their entries put in the same new order."""
        point, keys = self._centre().copy(), self._rng.random(len(self._site))
        for span in self._spans:
            point[span] = point[span[np.argsort(keys[: len(span)])]]
        return point

    def hopped(self) -> np.ndarray:
        return self._job.to_model(self._hops(self._gaussian(), _HOP, 1)[0])

    def leads(self) -> np.ndarray:
        """Points on rays from a mode where the density rises again: a cheap sign."""
        gaussian = self._gaussian()
        points = self._hops(gaussian, _RAY, _NUM_RAYS)
        _, gradients = self._job.evaluate(points)
        return points[np.sum(gradients * (points - gaussian.shift), axis=1) > 0]

    def between(self) -> np.ndarray:
        low, high = self._centres.min(axis=0), self._centres.max(axis=0)
        shares = self._rng.uniform(-_BOX_MARGIN, 1 + _BOX_MARGIN, len(low))
        return low + shares * (high - low)

    def crossed(self) -> np.ndarray:
        """What takes one mode to another may do so for a third."""
        return self._centre() + self._centre() - self._centre()

    def _hops(self, gaussian: Whitening, far: float, count: int) -> np.ndarray:
        sizes = _NEAR * (self._reach * far / _NEAR) ** self._rng.random((count, 1))
        points = gaussian.to_position(
            sizes * self._rng.normal(size=(count, len(self._site)))
        )
        limit = np.where(self._target.unbounded, np.inf, self._radii[-1])
        return np.clip(points, gaussian.shift - limit, gaussian.shift + limit)

    def _gaussian(self) -> Whitening:
        return self._modes[int(self._rng.integers(len(self._modes)))].gaussian

    def _centre(self) -> np.ndarray:
        return self._rng.choice(self._centres)

    def _radius(self) -> np.ndarray:
        stretch = np.where(self._target.unbounded, self._reach, 1)
        return self._rng.choice(self._radii) * stretch ** self._rng.random()
