"""The kernel of the polish, in white coordinates.

It runs along the walkers' coordinates, whose marginals people read, and along the white
ones, without which it would bend the joint distribution to suit them. A bilinear part
fits the correlations: all of them, or those with the widest axes, or none.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._algorithm import (
    Coordinatewise,
    Directions,
    ImplicitBilinear,
    Kernel,
    weighted_sum,
)
from blackjax_asvgd._fitting import Whitening, along_both, overlaps_of, unit_axes
from blackjax_asvgd._recipe.polish.refitting import has_few_particles, misfit
from blackjax_asvgd._run import Cloud

_BILINEAR_WEIGHT = 0.5  # at which a normal's covariance has a stiffness of 1
# Each axis of the bilinear part biases the cloud by about misfit / N. Together they may
# make this share of the Monte Carlo error.
_MAX_BILINEAR_BIAS = 0.25
_FUNNEL_MISFIT = 1.0  # of one coordinate; beyond it, the bilinear part is too stiff
_WIDE_STRETCH, _MAX_WIDE_AXES = 2.0, 32


class PolishKernel(NamedTuple):
    """It is data, so that it can be compiled before it is known."""

    axes: Whitening  # takes white rows to the walkers' coordinates, with sds of 1
    weights: Any  # (2 d,)
    scales: Any  # (2 d,)
    is_dense: Any  # 1 if the bilinear part has all axes, or else 0
    axis_weights: Any  # (rank,): of the whitening's axes in the bilinear part, if not

    @classmethod
    def example(cls, dimension: int, rank: int) -> "PolishKernel":
        basis = np.zeros((dimension, rank), np.float32)
        row, number = np.zeros(dimension, np.float32), np.float32(0)
        axes, both = Whitening(number, row, basis, basis[0]), np.tile(row, 2)
        return cls(axes, both, both, number, basis[0])

    @classmethod
    def suiting(cls, white: Cloud, whitening: Whitening) -> "PolishKernel":
        (count, dimension), misfits = white.position.shape, misfit(white)
        most_axes = _MAX_BILINEAR_BIAS * math.sqrt(count) / (misfits.mean() + 1e-12)
        if not misfits.max() < _FUNNEL_MISFIT:
            most_axes = 0
        is_dense = dimension <= most_axes and not has_few_particles(count, dimension)
        places = np.argsort(np.argsort(-whitening.stretch))
        is_wide = (whitening.stretch > _WIDE_STRETCH) & (not is_dense)
        is_wide &= places + 1 <= min(most_axes, _MAX_WIDE_AXES)
        axes = unit_axes(whitening)
        single = Whitening(*(np.asarray(array, white.position.dtype) for array in axes))
        scales = np.maximum(along_both(single, white.position).std(axis=0), 1)
        variances = np.maximum(np.var(white.position @ axes.basis, axis=0), 1)
        return cls(axes, 1 / overlaps_of(axes), scales, is_dense, is_wide / variances)

    def condition_number(self) -> float:
        """Overlapping directions share a weight, which slows what each has alone."""
        overlaps = 1 / self.weights[: len(self.axes.scale)]
        return float(overlaps.mean()) / 2  # since each has a white twin

    def project(self, white: Any) -> Any:
        return along_both(self.axes, white)

    def build(self) -> Kernel:
        def times_matrix(white: Any) -> Any:
            along = white @ self.axes.basis * self.axis_weights
            return self.is_dense * white + along @ self.axes.basis.T

        lines = Coordinatewise(Directions(self.project, self.weights, self.scales))
        return weighted_sum(
            [lines, ImplicitBilinear(times_matrix)], [1, _BILINEAR_WEIGHT]
        )
