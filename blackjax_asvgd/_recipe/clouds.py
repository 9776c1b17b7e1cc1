"""The clouds of a run: whitening them, and examples to trace with."""

from typing import Any

import numpy as np

from blackjax_asvgd._fitting import Whitening, estimate_whitening
from blackjax_asvgd._run import Cloud, Target


def whitening_of(cloud: Cloud, dtype: Any) -> Whitening:
    return rounded(estimate_whitening(cloud.position, cloud.gradient), dtype)


def rounded(whitening: Whitening, dtype: Any) -> Whitening:
    """To the model's dtype, so that host and device apply the same map."""
    return Whitening(*(array.astype(dtype).astype(float) for array in whitening))


def pruned(whitening: Whitening, factor: float) -> Whitening:
    """Without the axes whose stretch is within this factor of 1, either way."""
    is_kept = np.abs(np.log(whitening.stretch)) > np.log(factor)
    basis, stretch = whitening.basis[:, is_kept], whitening.stretch[is_kept]
    return whitening._replace(basis=basis, stretch=stretch)


def whiten(cloud: Cloud, whitening: Whitening) -> Cloud:
    return Cloud(
        whitening.to_white(cloud.position),
        cloud.logdensity.astype(float),
        whitening.gradient_to_white(cloud.gradient),
    )


def unwhiten(white: Cloud, whitening: Whitening) -> Cloud:
    return Cloud(
        whitening.to_position(white.position),
        white.logdensity.astype(float),
        whitening.gradient_to_position(white.gradient),
    )


def example_whitening(target: Target, rank: int) -> Whitening:
    """Zeros in the shapes and the dtype that the run's whitening will have."""
    dimension = len(target.centre)
    shapes = dimension, dimension, (dimension, rank), rank
    return Whitening(*(np.zeros(shape, target.centre.dtype) for shape in shapes))


def example_cloud(target: Target, num_particles: int) -> Cloud:
    """Likewise for one chain's cloud."""
    rows = np.zeros((num_particles, len(target.centre)), target.centre.dtype)
    return Cloud(rows, rows[:, 0], rows)
