"""The adaptive kernel's steps, for a cloud that is right but for its Monte Carlo noise.

At rest, the cloud meets Stein's identity for every field of the kernel, as the target
does. It stays in the white coordinates that it is given.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._adaptive import accelerate, first_state, misfits_of, violations
from blackjax_asvgd._fitting import Whitening, unit_axes
from blackjax_asvgd._recipe.polish.extrapolation import ExtrapolatedDensity
from blackjax_asvgd._run import Cloud

# Each axis whose covariances are fitted biases the cloud by about misfit / N. Together
# they may make this share of the Monte Carlo error.
_MAX_BIAS = 0.25
_MAX_MISFIT = 1.0  # of one coordinate. Beyond it, fields that join them fit only noise.
_WIDE_STRETCH, _MAX_WIDE_AXES = 2.0, 32  # such axes show most in the marginals


class PolishStep(NamedTuple):
    white: Cloud
    residual: float  # about the root mean square error of its means and sds
    stats: Mapping[str, Any]  # for the trace


def polish_steps(
    density: ExtrapolatedDensity, step_size: float | None
) -> Iterator[PolishStep]:
    """The first is from rest, and does not move the cloud."""
    white, state = density.known, first_state(density.known.position)
    whitening = Whitening(*(x.astype(state.force.dtype) for x in density.whitening))
    axes, marginals = _axes_to_fit(white, whitening), unit_axes(whitening).to_position
    while True:
        z, g = white.position - white.position.mean(axis=0), white.gradient
        state = state._replace(particles=z, logdensity_grad=g)
        state, decision = accelerate(state, whitening, step_size=step_size, axes=axes)
        stats = {
            "step_size": float(state.step_size),
            "force_norm": float(np.linalg.norm(state.force)) / math.sqrt(len(z)),
            "restarts": float(decision.gradient_restart),
        }
        of_means, of_variances = np.mean(violations(marginals(z), marginals(g)) ** 2, 1)
        yield PolishStep(white, math.sqrt(of_means / 2 + of_variances / 4), stats)
        white = density(white.position + math.sqrt(state.step_size) * state.momenta)


def _axes_to_fit(white: Cloud, whitening: Whitening) -> np.ndarray:
    """All of them, or else as many of the widest as the bias allows."""
    z, _, g = white
    (count, dimension), misfits = z.shape, misfits_of(z, g) + 1e-12
    most = int(_MAX_BIAS * math.sqrt(count) / misfits.mean())
    most *= bool(misfits.max() < _MAX_MISFIT)
    if dimension <= min(most, count / 2):
        return np.eye(dimension, dtype=z.dtype)
    widest = np.argsort(-whitening.stretch)[: min(most, _MAX_WIDE_AXES)]
    axes = whitening.basis[:, widest[whitening.stretch[widest] > _WIDE_STRETCH]]
    # The whitening often underrates them, which would make their fields too stiff.
    return axes / np.maximum((z @ axes).std(axis=0), 1)
