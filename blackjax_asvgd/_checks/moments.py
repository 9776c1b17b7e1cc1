"""Means and sds from independent particles or walkers, with their standard errors."""

from typing import Any, NamedTuple

import numpy as np


class Shares(NamedTuple):
    """Members x features: what each adds to the mean and to the variance.

    Members are independent, so their scatter gives standard errors with no model of the
    autocorrelation.
    """

    mean: np.ndarray
    variance: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the sds."""
        return self.mean.mean(axis=0), np.sqrt(self.variance.mean(axis=0))

    def standard_errors(self, size: np.ndarray) -> np.ndarray:
        """2 x features: of the means and of the sds, in units of ``size``."""
        scatter = [
            self.mean.std(axis=0) / size,
            self.variance.std(axis=0) / (2 * size**2),
        ]
        return np.stack(scatter) / np.sqrt(len(self.mean))


def shares(means: np.ndarray, variances: Any = 0.0) -> Shares:
    """From each member's own mean and variance over time."""
    return Shares(means, (means - means.mean(axis=0)) ** 2 + variances)


def unit(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The sds, kept above rounding error so that a constant feature never differs."""
    return sd + 1e-10 * np.abs(mean) + 1e-100


def noise_bound(num_tests: int) -> float:
    """A number of standard errors that the largest of many rarely exceeds."""
    return float(np.sqrt(2 * np.log(2 * num_tests)) + 1)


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
    old, new = (
        shares(np.asarray(cloud, float).reshape(-1, np.shape(cloud)[-1]))
        for cloud in (before, after)
    )
    size = unit(*new.moments())
    changes = np.abs(np.subtract(new.moments(), old.moments())) / size
    noise = Shares(*np.subtract(new, old)).standard_errors(size)
    return bool(np.all(changes < tolerance + noise_bound(noise.size) * noise))
