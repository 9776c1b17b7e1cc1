"""A smooth partition of the space among modes.

Mode k is sampled from p(x) r_k(x), where the r_k add up to 1. So the modes add up to
the target whatever the r_k are, and modes that touch need no sharp border. Here r_k is
the responsibility of mode k in a mixture of the modes' Gaussians. Outside all of
those the nearest mode takes over, and not the widest, whose walkers cannot get there.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtri, log_softmax, softmax

from blackjax_asvgd._fitting import Whitening, unit_axes

_MAX_PLAIN_DIMENSION = 4  # in which the Gaussians' errors add up to little
_OUTSIDE = 0.001  # the share of the widest Gaussian that counts as outside it
_OUT_OF_SIGHT = 1e-12  # likewise, where not even a tall spike adds to the gradient
# A mode with a spike inside it, a *slab*, is made so many times wider and lighter. It
# then owns all but the spike, even if its Gaussian fits it badly, and next to nothing
# of the spike, which its walkers would not find.
_FLATTENING = 10.0
_MAX_HANDICAP = 10.0  # nats, by which a mode's weight in the mixture is below the best


class Territories:
    """They look only along the directions that part the modes.

    Along all others, the errors of the Gaussians would add up and drown the signal.
    """

    def __init__(
        self, gaussians: Sequence[Whitening], elbos: Sequence[float], spiky: np.ndarray
    ) -> None:
        """Along the coordinates ``spiky``, some modes are far narrower than others."""
        is_slab = _slabs(gaussians, spiky)
        self._origin = gaussians[0].shift
        self._axes = _axes_with_spikes(gaussians, is_slab)
        gaussians = [
            gaussian._replace(scale=gaussian.scale * _FLATTENING**row)
            for gaussian, row in zip(gaussians, is_slab, strict=True)
        ]
        means = self._project(np.stack([g.shift for g in gaussians]))
        roots = [
            np.linalg.qr(gaussian.gradient_to_white(self._axes).T, mode="r")
            for gaussian in gaussians
        ]
        whiteners = np.linalg.inv(roots)
        self._centres = np.einsum("kr,krs->ks", means, whiteners)
        self._side_by_side = np.hstack([*whiteners])
        handicaps = np.maximum(np.subtract(elbos, max(elbos)), -_MAX_HANDICAP)
        handicaps -= np.log(_FLATTENING) * is_slab.sum(axis=1)
        self._heights = handicaps + np.linalg.slogdet(whiteners)[1]
        self._floor = self._heights.min() - chdtri(len(self._axes), _OUTSIDE) / 2
        # Nearness in a metric that all share is linear in the position.
        self._slopes = means @ self._side_by_side @ self._side_by_side.T / len(means)
        self._intercepts = -np.sum(self._slopes * means, axis=1) / 2

    def log_shares(self, position: np.ndarray) -> np.ndarray:
        """log r, along a last axis of modes."""
        _, own, nearness = self._claims(position)
        return log_softmax(np.logaddexp(own, self._floor + nearness), axis=-1)

    def is_near(self, position: np.ndarray) -> np.ndarray:
        """By mode: whether its Gaussian is near enough to shape the gradient."""
        squares = np.sum(self._claims(position)[0] ** 2, axis=-1)
        return squares < chdtri(len(self._axes), _OUT_OF_SIGHT)

    def gradient(self, position: np.ndarray, mode: int) -> np.ndarray:
        """Of log r for one mode."""
        white, own, nearness = self._claims(position)
        scores = np.logaddexp(own, self._floor + nearness)
        by_score = (np.arange(scores.shape[-1]) == mode) - softmax(scores, axis=-1)
        by_own = by_score * np.exp(own - scores)
        by_nearness = by_score - by_own
        by_nearness -= np.exp(nearness) * by_nearness.sum(axis=-1, keepdims=True)
        pulls = (by_own[..., None] * white).reshape(*position.shape[:-1], -1)
        return (by_nearness @ self._slopes - pulls @ self._side_by_side.T) @ self._axes

    def _claims(self, position: np.ndarray) -> tuple[np.ndarray, ...]:
        """By mode: the white position, the mixture's term, and the log nearness."""
        rows = self._project(position.reshape(-1, position.shape[-1]))
        white = (rows @ self._side_by_side).reshape(len(rows), *self._centres.shape)
        white -= self._centres
        own = self._heights - np.einsum("nkr,nkr->nk", white, white) / 2
        nearness = log_softmax(rows @ self._slopes.T + self._intercepts, axis=1)
        parts = white, own, nearness
        return tuple(p.reshape(*position.shape[:-1], *p.shape[1:]) for p in parts)

    def _project(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self._origin) @ self._axes.T


class Territory(NamedTuple):
    among: Territories
    mode: int
    is_image: np.ndarray  # for each of those, whether it is this mode or mirrors it

    def log_share(self, position: np.ndarray) -> np.ndarray:
        return self.among.log_shares(position)[..., self.mode]

    def gradient(self, position: np.ndarray) -> np.ndarray:
        return self.among.gradient(position, self.mode)


def _slabs(gaussians: Sequence[Whitening], spiky: np.ndarray) -> np.ndarray:
    """Mode x d: along which coordinates it is a slab."""
    is_slab = np.zeros((len(gaussians), len(gaussians[0].shift)), bool)
    means = np.stack([gaussian.shift for gaussian in gaussians])
    all_sds = np.stack([g.scale / unit_axes(g).scale for g in gaussians])
    for coordinate in spiky:
        centres, sds = means[:, coordinate], all_sds[:, coordinate]
        is_wide = sds**2 > sds.min() * sds.max()
        gaps = np.abs(centres[~is_wide, None] - centres[is_wide]) / sds[is_wide]
        has_both = sds.max() > np.sqrt(_FLATTENING) * sds.min()
        is_slab[:, coordinate] = is_wide & has_both & (gaps < 2 * _FLATTENING).any()
    return is_slab


def _axes_with_spikes(
    gaussians: Sequence[Whitening], is_slab: np.ndarray
) -> np.ndarray:
    """Modes that differ in their spikes are parted by those coordinates alone."""
    if not is_slab.any():
        return _parting_axes(gaussians)
    unit, axes = gaussians[0].scale, []
    for coordinate in np.flatnonzero(is_slab.any(axis=0)):
        axes.append((np.arange(len(unit)) == coordinate) / unit)
    for pattern in np.unique(is_slab, axis=0):
        alike = [*compress(gaussians, (is_slab == pattern).all(axis=1))]
        axes += [*_parting_axes(alike)] if len(alike) > 1 else []
    return orth((unit * axes).T).T / unit


def _parting_axes(gaussians: Sequence[Whitening]) -> np.ndarray:
    """Rows: Fisher's directions from the first mode to each, in both their metrics."""
    first, *others = gaussians
    dimension = len(first.shift)
    if dimension <= max(2 * len(others), _MAX_PLAIN_DIMENSION):
        return np.diag(1 / first.scale)
    directions = [
        gaussian.gradient_to_position(gaussian.to_white(end.shift))
        for other in others
        for gaussian, end in ((first, other), (other, first))
    ]
    return np.linalg.qr((first.scale * directions).T)[0].T / first.scale
