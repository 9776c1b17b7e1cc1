"""ASVGD steps for a cloud that is right but for its Monte Carlo noise.

At rest, the cloud meets Stein's identity for every feature of the kernel, as the target
does. All chains are one cloud.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._recipe.polish.extrapolation import ExtrapolatedDensity
from blackjax_asvgd._recipe.polish.kernel import PolishKernel
from blackjax_asvgd._run import Cloud

_FIRST_STEP_SIZE, _MAX_STEP_SIZE = 0.2, 0.5
_MIN_BETA, _MAX_BETA = 0.4, 0.65


class PolishStep(NamedTuple):
    white: Cloud
    residual: float
    memory: float  # the steps that a push lasts for
    stats: Mapping[str, float]  # for the trace


def polish_steps(
    density: ExtrapolatedDensity, step_size: float | None
) -> Iterator[PolishStep]:
    """The paper's step, without Q. The first is from rest, and does not move the cloud.

    Unless it is given, the step size is the secant |change in X| / |change in phi|.
    """
    white = density.known
    kernel = PolishKernel(white, density.whitening)
    beta, size = _best_beta(kernel.condition_number), step_size or _FIRST_STEP_SIZE
    momenta, last = np.zeros_like(white.position), None
    while True:
        (force, residual), next_size = kernel.force_and_residual(white), size
        if last is not None and step_size is None:
            moved = math.sqrt(size) * np.linalg.norm(momenta)
            changed = np.linalg.norm(force - last) + 1e-30
            next_size = min(float(moved / changed), _MAX_STEP_SIZE)
        force_norm = float(np.linalg.norm(force)) / math.sqrt(len(force))
        stats = {"step_size": size, "force_norm": force_norm, "restarts": 0.0}
        yield PolishStep(white, residual, 1 / (1 - beta), stats)
        # Y <- beta Y + h phi, and then X <- X + h Y
        momenta = beta * momenta + math.sqrt(size) * force
        size, last = next_size, force
        white = density(white.position + math.sqrt(size) * momenta)


def _best_beta(condition_number: float) -> float:
    """The heavy ball's, which damps the slowest part of the error critically."""
    beta = (1 - math.sqrt(_MAX_STEP_SIZE / condition_number)) ** 2
    return min(max(beta, _MIN_BETA), _MAX_BETA)
