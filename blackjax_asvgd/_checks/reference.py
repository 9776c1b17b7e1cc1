"""Measuring a cloud against the means and sds of the walkers' whole history."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import map_columns
from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._checks.moments import noise_bound, shares, unit

# In sds. The second is for the log or logit of a site whose own values are checked:
# nobody reads those, and their long tails hardly show in the values.
_TOLERANCE, _TRANSFORMED_TOLERANCE = 0.1, 0.2
# Where one walker makes up this much of a site's variance, it may not have one.
_DOMINANT_SHARE = 0.3
_USUAL_NOISE = 0.75  # a quantile over the features
_HEAVY_TAIL = 3.0  # an sd's standard error over the mean's, which is 0.7 for a normal


class Reference(NamedTuple):
    """Each field has one entry for each feature."""

    mean: np.ndarray
    sd: np.ndarray
    noise: np.ndarray  # (2, F): the standard errors of both, in sds
    is_ignored: np.ndarray

    @classmethod
    def of(cls, history: Sequence[np.ndarray], columns: Columns) -> "Reference":
        """For arrays of walkers x moves x features."""
        terms = shares(*map_columns(partial(_moments, axis=1), history))
        squares = terms.variance
        is_ignored = ~(squares.max(axis=0) < _DOMINANT_SHARE * squares.sum(axis=0))
        is_ignored[columns.coordinates] = False
        # Repulsion evens out the log densities, which does little to any one site.
        is_ignored[columns.logdensity] = True
        mean, sd = terms.moments()
        return cls(mean, sd, terms.standard_errors(unit(mean, sd)), is_ignored)

    def drift(self, features: Sequence[np.ndarray], columns: Columns) -> np.ndarray:
        """For each feature, its larger error over what is tolerated beyond noise."""
        allowed = self.allowed(math.prod(features[0].shape[:2]), columns)
        return (self.gaps(features) / allowed).max(axis=0)

    def allowed(self, count: int, columns: Columns) -> np.ndarray:
        """2 x F: the largest ``gaps`` that a cloud of so many draws may have."""
        of_means, of_sds = np.nan_to_num(self.noise)
        # Heavy tails also make the cloud's own sd noisy, and it has far fewer draws.
        heaviness = np.maximum((of_sds / (of_means + 1e-12)) ** 2 - _HEAVY_TAIL**2, 0)
        noise = np.stack([of_means, np.sqrt(of_sds**2 + heaviness / count)])
        tolerance = np.full(len(self.mean), _TOLERANCE)
        for coordinates, *values in columns.spans_by_site():
            if values and not self.is_ignored[values[0]].any():
                tolerance[coordinates] = _TRANSFORMED_TOLERANCE
        return tolerance + noise_bound(noise.size) * noise

    def harm(self, before: np.ndarray, after: np.ndarray, columns: Columns) -> float:
        """Over 1 if ``gaps`` of the latent sites grew more than the noise can explain.

        A cloud that nears the truth leaves the history by the history's own error.
        """
        own = np.concatenate([np.hstack(spans) for spans in columns.spans_by_site()])
        own = own[~self.is_ignored[own]]
        noise = np.nan_to_num(self.noise[:, own]) + 1e-12
        # Among many features, some have had their noise underrated by chance.
        noise = np.maximum(noise, np.quantile(noise, _USUAL_NOISE, 1, keepdims=True))
        by_chance = noise_bound(noise.size) * noise
        return float(
            np.max(after[:, own] / np.maximum(by_chance, before[:, own] + noise))
        )

    def gaps(self, features: Sequence[np.ndarray]) -> np.ndarray:
        """2 x F: how far a cloud's means and sds are off, in sds."""
        mean, variance = map_columns(partial(_moments, axis=(0, 1)), features)
        found = np.abs([mean - self.mean, np.sqrt(variance) - self.sd])
        found = np.nan_to_num(found / unit(self.mean, self.sd), nan=np.inf)
        return np.where(self.is_ignored, 0, found)


def _moments(values: np.ndarray, axis: Any) -> tuple[np.ndarray, np.ndarray]:
    """Summed in float32, a site's constant entries would seem to drift."""
    return values.mean(axis, float), values.var(axis, float)
