"""Means and sds of a cloud over time, and whether two sets of them differ."""

from typing import Any, NamedTuple

import numpy as np


class Moments(NamedTuple):
    """Each particle's own time averages of F features.

    Exact moves keep particles independent, so the scatter of these averages gives
    standard errors with no model of the autocorrelation.
    """

    num_clouds: int
    mean: np.ndarray  # (..., F)
    variance: np.ndarray  # (..., F)

    @classmethod
    def of(cls, features: np.ndarray) -> "Moments":
        return cls(1, features, np.zeros_like(features))

    def merge(self, other: "Moments") -> "Moments":
        num_clouds = self.num_clouds + other.num_clouds
        weight, gap = other.num_clouds / num_clouds, other.mean - self.mean
        variance = (1 - weight) * (self.variance + weight * gap**2)
        return Moments(
            num_clouds, self.mean + weight * gap, variance + weight * other.variance
        )

    def select(self, index: Any) -> "Moments":
        return Moments(self.num_clouds, self.mean[index], self.variance[index])

    def terms(self) -> np.ndarray:
        """2 x particles x F: each particle's share in the mean and in the variance."""
        mean = self.mean.reshape(-1, self.mean.shape[-1])
        squares = (mean - mean.mean(axis=0)) ** 2 + self.variance.reshape(mean.shape)
        return np.stack([mean, squares])


def sd(terms: np.ndarray) -> np.ndarray:
    return np.sqrt(terms[1].mean(axis=0))


def unit(terms: np.ndarray) -> np.ndarray:
    """The sds, kept above rounding error so that a constant feature never differs."""
    return sd(terms) + 1e-10 * np.abs(terms[0].mean(axis=0)) + 1e-100


def gaps(terms: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """2 x F: how far the means and the sds are from the reference's, in its sds."""
    means = terms[0].mean(axis=0) - reference[0].mean(axis=0)
    return np.abs([means, sd(terms) - sd(reference)]) / unit(reference)


def standard_errors(terms: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """2 x F: the noise in the means and sds that ``terms`` give, in the same units."""
    size = unit(reference)
    return terms.std(axis=1) / np.sqrt(terms.shape[1]) / np.stack([size, 2 * size**2])


def noise_bound(num_tests: int) -> float:
    """A number of standard errors that the largest of many rarely exceeds."""
    return float(np.sqrt(2 * np.log(2 * num_tests)) + 1)


def drift(before: Moments, after: Moments, tolerance: float) -> np.ndarray:
    """F: the change in the same particles' mean or sd, over what is allowed."""
    old, new = before.terms(), after.terms()
    noise = standard_errors(new - old, new)
    return np.max(
        gaps(old, new) / (tolerance + noise_bound(noise.size) * noise), axis=0
    )


def has_settled(before: Any, after: Any, tolerance: float = 0.02) -> bool:
    """Whether no mean or sd moved by more than ``tolerance`` sds, beyond noise.

    It says when more steps will change little. It does not say that the cloud is right.

    Parameters
    ----------
    before, after
        The same N x d cloud, ten or more steps apart.
    tolerance
        In standard deviations of ``after``.

    Examples
    --------
    >>> cloud = np.random.default_rng(0).normal(size=(100, 2))
    >>> has_settled(cloud, cloud + 0.01), has_settled(cloud, 1.1 * cloud)
    (True, False)
    """
    before, after = (Moments.of(np.asarray(cloud, float)) for cloud in (before, after))
    return bool(drift(before, after, tolerance).max() < 1)
