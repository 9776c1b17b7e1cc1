"""The kernel of the polish, in white coordinates.

It runs along the walkers' coordinates, whose marginals people read, and along the white
ones, without which it would bend the joint distribution to suit them. A bilinear part
fits the correlations: all of them, or those with the widest axes, or none.

It is summed in NumPy, since so few steps would not repay compiling.
"""

import math
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._algorithm import Features, Line, feature_weights
from blackjax_asvgd._basics import map_rows
from blackjax_asvgd._fitting import Whitening, overlaps_of, unit_axes
from blackjax_asvgd._recipe.polish.refitting import has_few_particles, misfit
from blackjax_asvgd._run import Cloud

_BILINEAR_WEIGHT = 0.5  # at which a normal's covariance has a stiffness of 1
# Each axis of the bilinear part biases the cloud by about misfit / N. Together they may
# make this share of the Monte Carlo error.
_MAX_BILINEAR_BIAS = 0.25
_FUNNEL_MISFIT = 1.0  # of one coordinate; beyond it, the bilinear part is too stiff
_WIDE_STRETCH, _MAX_WIDE_AXES = 2.0, 32
_POINTS_AT_ONCE = 2**14  # so that their features stay in the cache


class _Lines(NamedTuple):
    """d directions. The arrays have a row for each."""

    axes: Whitening | None  # takes white rows to their places along those, if other
    weights: np.ndarray
    scales: np.ndarray

    def stein(self, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """From the cloud's places and those of its gradients, to white rows."""
        matrix = feature_weights().astype(points.dtype)

        def along(*arrays: np.ndarray) -> list[np.ndarray]:
            points, slopes, weights, scales = (a[:, None].copy() for a in arrays)
            features = Features(points, scales)
            return [(weights * Line(features, features, matrix).stein(slopes))[:, 0]]

        arrays = [points.T, slopes.T, self.weights, self.scales]
        (sums,) = map_rows(along, arrays, max(_POINTS_AT_ONCE // len(points), 1), True)
        return self.axes.gradient_to_white(sums.T) if self.axes else sums.T


def _along(axes: Whitening | None, white: np.ndarray) -> np.ndarray:
    return axes.to_position(white) if axes else white


class PolishKernel:
    """One that suits the cloud."""

    def __init__(self, white: Cloud, whitening: Whitening) -> None:
        (count, dimension), misfits = white.position.shape, misfit(white)
        axes, dtype = unit_axes(whitening), white.position.dtype
        weights = np.split(1 / overlaps_of(axes).astype(dtype)[:, None], 2)
        own = Whitening(*(np.asarray(array, dtype) for array in axes))
        # Overlapping directions share a weight, which slows what each has alone.
        self.condition_number = float(np.mean(1 / weights[0])) / 2
        sets = [(own, weights[0]), (None, weights[1])]
        if len(own.stretch) == 0:  # they are the same
            sets = [(None, weights[0] + weights[1])]
        self.lines = [
            _Lines(each, weight, _scales(_along(each, white.position))[:, None])
            for each, weight in sets
        ]

        most_axes = _MAX_BILINEAR_BIAS * math.sqrt(count) / (misfits.mean() + 1e-12)
        if not misfits.max() < _FUNNEL_MISFIT:
            most_axes = 0
        self.is_dense = dimension <= most_axes and not has_few_particles(
            count, dimension
        )
        places = np.argsort(np.argsort(-whitening.stretch))
        is_wide = (whitening.stretch > _WIDE_STRETCH) & (not self.is_dense)
        wide = own.basis[:, is_wide & (places + 1 <= min(most_axes, _MAX_WIDE_AXES))]
        self.wide_axes = wide / _scales(white.position @ wide)

    def force_and_residual(self, white: Cloud) -> tuple[np.ndarray, float]:
        """The first is SVGD's direction, phi = (K G + sum_j grad_2 k(x_i, x_j)) / N."""
        (z, _, gradient), residual = white, math.nan
        total = np.empty_like(z)
        total[:] = (1 + _BILINEAR_WEIGHT) * gradient.sum(axis=0)  # the parts' constants
        for lines in self.lines:
            places = _along(lines.axes, z), _along(lines.axes, gradient)
            total += lines.stein(*places)
            if lines is self.lines[0]:
                residual = _residual(*places)
        if self.is_dense:
            violations = z.T @ gradient + len(z) * np.eye(z.shape[1], dtype=z.dtype)
            total += z @ (_BILINEAR_WEIGHT * violations)
        elif self.wide_axes.size:
            along = z @ self.wide_axes
            violations = along.T @ gradient + len(z) * self.wide_axes.T
            total += along @ (_BILINEAR_WEIGHT * violations)
        total /= len(z)
        return total, residual


def _residual(u: np.ndarray, slopes: np.ndarray) -> float:
    """Of Stein's identities for the means and sds: about their errors."""
    of_variances = 1 + np.einsum("nd,nd->d", u, slopes) / len(u)
    return math.sqrt(np.mean(slopes.mean(axis=0) ** 2 + of_variances**2 / 2) / 2)


def _scales(columns: np.ndarray) -> np.ndarray:
    return np.maximum(columns.std(axis=0), 1)
