"""Measuring a cloud against exact MCMC's time averages, which are far less noisy."""

from collections.abc import Sequence

import numpy as np

from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._checks.moments import (
    Moments,
    noise_bound,
    sd,
    standard_errors,
    unit,
)
from blackjax_asvgd._run import Cloud

_TOLERANCE = 0.1  # in sds


class Reference:
    """``lenient`` allows for all the noise that the averages might hold."""

    def __init__(self, moments: Moments, columns: Columns, *, lenient: bool) -> None:
        truth, logdensity = moments.terms(), columns.logdensity
        self._mean, self._sd = truth[0].mean(axis=0), sd(truth)
        self._unit = unit(truth)
        noise = standard_errors(truth, truth)
        allowance = noise_bound(noise.size) if lenient else 0.5
        self._allowed = _TOLERANCE + allowance * noise
        # Repulsion evens out the log densities, which does little to any one site.
        self._allowed[1, logdensity] *= 4
        # Where one walker makes up much of a site's variance, it may not have one.
        self._ignored = ~(truth[1].max(axis=0) <= 0.2 * truth[1].sum(axis=0))
        self._ignored[columns.core] = False

    def misfit(self, features: np.ndarray) -> np.ndarray:
        """F: each feature's error in mean or sd, over what is allowed."""
        return self._misfit(self._summarise(features).mean(axis=0))

    def closest(self, snapshots: Sequence[tuple[Cloud, np.ndarray]]) -> Cloud:
        """One snapshot of each chain, picked so that together they fit best."""
        clouds, features = zip(*snapshots, strict=True)
        summaries = np.stack([self._summarise(one) for one in features])
        chains = np.arange(summaries.shape[1])
        picks = np.full(len(chains), len(clouds) - 1)
        for chain in np.tile(chains, 2):
            others = summaries[picks, chains][chains != chain].sum(axis=0)
            options = (others + summaries[:, chain]) / len(chains)
            picks[chain] = np.argmin(self._misfit(options).max(axis=-1))
        parts = zip(*clouds, strict=True)
        return Cloud(*(np.stack([p[picks[c]][c] for c in chains]) for p in parts))

    def _summarise(self, features: np.ndarray) -> np.ndarray:
        """chains x 2 x F: the mean offset from the reference, and its mean square."""
        offsets = features - self._mean
        return np.stack([offsets.mean(axis=1), np.mean(offsets**2, axis=1)], axis=1)

    def _misfit(self, summary: np.ndarray) -> np.ndarray:
        offset, square = summary[..., 0, :], summary[..., 1, :]
        spread = np.sqrt(np.maximum(square - offset**2, 0))
        gaps = np.abs(np.stack([offset, spread - self._sd], axis=-2)) / self._unit
        ratios = np.nan_to_num((gaps / self._allowed).max(axis=-2), nan=np.inf)
        return np.where(self._ignored, 0, ratios)
