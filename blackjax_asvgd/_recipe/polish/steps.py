"""ASVGD steps for a cloud that is right but for its Monte Carlo noise.

At rest, the cloud meets Stein's identity for every feature of the kernel, as the target
does. All chains are one cloud.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from blackjax_asvgd._algorithm import at_rest, constant, step
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._fitting import padded, whitening_rank
from blackjax_asvgd._recipe.polish.extrapolation import ExtrapolatedDensity
from blackjax_asvgd._recipe.polish.kernel import PolishKernel
from blackjax_asvgd._run import Cloud

_FIRST_STEP_SIZE, _MAX_STEP_SIZE = 0.2, 0.5
_MIN_BETA, _MAX_BETA = 0.4, 0.65
_MIN_REPEATS = 8  # so that the particles count almost equally
_HOT_SIZE = 750_000  # numbers in a cloud, from which faster code repays its compiling


class PolishStep(NamedTuple):
    white: Cloud
    # Of Stein's identities for the coordinates' means and sds: about their errors.
    residual: float
    memory: float  # the steps that a push lasts for
    stats: Mapping[str, float]  # for the trace


class _Pushed(NamedTuple):
    momenta: Any
    force: Any
    residual: Any


class PolishSteps:
    def __init__(self, num_draws: int, dimension: int) -> None:
        self._shape = num_draws, dimension
        self._usual_rank = whitening_rank(dimension, math.inf)
        self.compiled = self._compile(num_draws, self._usual_rank)

    def take(
        self, density: ExtrapolatedDensity, step_size: float | None
    ) -> Iterator[PolishStep]:
        """Endless. The first is from rest, and does not move the cloud.

        Unless it is given, the step size is the secant |change in X| / |change in phi|.
        """
        white, whitening = density.known, density.whitening
        rank = max(len(whitening.stretch), self._usual_rank)
        count, (usual_count, _) = len(white.position), self._shape
        # Repeating a small cloud hardly changes its forces, and saves compiling.
        num_rows = usual_count if _MIN_REPEATS * count <= usual_count else count
        rows = np.s_[:] if num_rows == count else np.arange(num_rows) % count
        compiled = self.compiled
        if (num_rows, rank) != (usual_count, self._usual_rank):
            compiled = self._compile(num_rows, rank)
        kernel = PolishKernel.suiting(white, padded(whitening, rank))
        beta = _best_beta(kernel.condition_number())
        fixed = compiled.keep((kernel, beta))
        size, last = step_size or _FIRST_STEP_SIZE, None
        start, momenta = white.position, np.zeros(white.position.shape, np.float32)
        while True:
            inputs = start[rows], momenta[rows], white.gradient[rows], size
            (pushed,) = compiled.map(fixed, [inputs])
            pushed = pushed._replace(
                momenta=pushed.momenta[:count], force=pushed.force[:count]
            )
            force_norm = float(np.linalg.norm(pushed.force)) / math.sqrt(len(start))
            stats = {"step_size": size, "force_norm": force_norm, "restarts": 0.0}
            yield PolishStep(white, float(pushed.residual), 1 / (1 - beta), stats)
            if last is not None and step_size is None:
                moved = math.sqrt(size) * np.linalg.norm(momenta)
                changed = np.linalg.norm(pushed.force - last) + 1e-30
                size = min(float(moved / changed), _MAX_STEP_SIZE)
            start, momenta, last = white.position, pushed.momenta, pushed.force
            white = density(start + math.sqrt(size) * momenta)

    def _compile(self, num_rows: int, rank: int) -> Compiled:
        zeros, number = np.zeros((num_rows, self._shape[1]), np.float32), np.float32(0)
        fixed = PolishKernel.example(zeros.shape[1], rank), number
        rows = zeros, zeros, zeros, number
        return Compiled(_push, [], fixed, rows, is_hot=zeros.size > _HOT_SIZE)


def _best_beta(condition_number: float) -> float:
    """The heavy ball's, which damps the slowest part of the error critically."""
    beta = (1 - math.sqrt(_MAX_STEP_SIZE / condition_number)) ** 2
    return min(max(beta, _MIN_BETA), _MAX_BETA)


def _push(_: Any, fixed: tuple[PolishKernel, Any], rows: Any) -> _Pushed:
    """The paper's step. It is handed the gradients, so it holds none of the model."""
    (kernel, beta), (start, momenta, gradient, size) = fixed, rows
    state, _ = step(
        at_rest(start)._replace(momenta=momenta),
        lambda _: (jnp.zeros_like(start[:, 0]), gradient),
        size,
        kernel.build(),
        regularization=1,
        damping=constant(beta),
        convection=False,
        needs_dual=False,
    )
    u, slopes = map(kernel.axes.to_position, (state.particles, gradient))
    of_means, of_variances = slopes.mean(axis=0), 1 + jnp.mean(u * slopes, axis=0)
    residual = jnp.sqrt(jnp.mean(of_means**2 + of_variances**2 / 2) / 2)
    return _Pushed(state.momenta, state.force, residual)
