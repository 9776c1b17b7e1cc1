"""How far draws are from a reference, in the reference's standard deviations."""

from typing import NamedTuple

import numpy as np

_CONSTANT = 1e-12  # an sd of this share of the mean is rounding error


class Summary(NamedTuple):
    """Each field has one entry for each parameter."""

    mean: np.ndarray
    sd: np.ndarray
    q05: np.ndarray
    q95: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "Summary":
        """For draws x parameters."""
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        return cls(draws.mean(axis=0), draws.std(axis=0), low, high)


class Errors(NamedTuple):
    mean: float
    sd: float
    tail: float  # of the 5% or the 95% quantile


def worst_errors(found: Summary, reference: Summary) -> Errors:
    """Over the parameters that vary."""
    varies = reference.sd > _CONSTANT * np.abs(reference.mean)
    gaps = np.abs(np.subtract(found, reference))[:, varies] / reference.sd[varies]
    worst = Summary(*gaps.max(axis=1))
    return Errors(float(worst.mean), float(worst.sd), float(max(worst.q05, worst.q95)))
