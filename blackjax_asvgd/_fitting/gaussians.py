"""Gaussian approximations of the target, judged by their evidence lower bound (ELBO).

The ELBO estimates the log of the mass near a point. Unlike the density, it is not
fooled by the tall, thin spike at the mode of a hierarchical model.
"""

from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import namespace
from blackjax_asvgd._fitting.lbfgs import Evaluate
from blackjax_asvgd._fitting.whitening import Whitening, damped_whitening

_MAX_REFITS = 15
_DRAWS_PER_DIMENSION, _FIT_DRAWS = 4, (64, 256)


class Fit(NamedTuple):
    gaussian: Whitening
    elbo: float
    num_calls: int


def antithetic_noise(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Normal noise whose columns have a mean of exactly 0 and a variance of 1."""
    half = rng.normal(size=(count // 2, size))
    return np.concatenate([half, -half]) / np.sqrt(np.mean(half**2, axis=0))


def fit_noise(rng: np.random.Generator, dimension: int) -> np.ndarray:
    """To refine a Gaussian with."""
    count = int(np.clip(_DRAWS_PER_DIMENSION * dimension, *_FIT_DRAWS))
    return antithetic_noise(rng, count, dimension)


def diagonal_gaussian(mean: np.ndarray, scale: np.ndarray) -> Whitening:
    return Whitening(mean, scale, np.zeros((len(mean), 0)), np.zeros(0))


def score_points(
    evaluate: Evaluate, points: Any, scales: Any, noise: Any
) -> tuple[Any, Any]:
    """The ELBO of a diagonal Gaussian on each point, and better scales for it."""
    xp = namespace(points)
    draws = points[:, None] + scales[:, None] * noise
    values, gradients = evaluate(draws.reshape(-1, points.shape[1]))
    values = values.reshape(draws.shape[:2])
    steepness = scales * gradients.reshape(draws.shape).std(axis=1)
    growth = xp.clip(steepness, 1e-4, 1e4) ** -0.5
    growth = xp.where(xp.isfinite(values).all(axis=1, keepdims=True), growth, 0.3)
    return _elbo(values, noise) + xp.log(scales).sum(axis=1), scales * growth


def refine(evaluate: Evaluate, gaussian: Whitening, noise: np.ndarray) -> Fit:
    """Improve a Gaussian by Newton steps on its own draws, while the ELBO grows."""
    best, best_elbo, rate = gaussian, -np.inf, 1.0
    for num_calls in range(1, _MAX_REFITS + 1):  # noqa: B007
        draws = gaussian.to_position(noise)
        values, gradients = evaluate(draws)
        finite = np.isfinite(values)
        elbo = float(elbo_of(gaussian, values, noise))
        gain = elbo - best_elbo
        if gain > 0 and finite.sum() >= len(noise) // 8:
            best, best_elbo, rate = gaussian, elbo, min(2 * rate, 1)
            evidence = draws[finite], gradients[finite]
        elif best_elbo == -np.inf:
            gaussian = best = gaussian._replace(scale=gaussian.scale / 4)
            continue
        else:
            rate /= 4
        if abs(gain) < 0.03 or rate < 0.01:
            break
        gaussian = newton_step(*evidence, rate)
    return Fit(best, best_elbo, num_calls)


def newton_step(draws: Any, gradients: Any, rate: Any, rank: Any = None) -> Whitening:
    """The Gaussian that is ``rate`` of the way from these draws to the target."""
    gaussian = damped_whitening(draws, gradients, rate, rank)
    pull = gaussian.gradient_to_white(gradients.mean(axis=0))
    return gaussian._replace(shift=gaussian.to_position(rate * pull))


def elbo_of(gaussian: Whitening, values: Any, noise: Any) -> Any:
    """``values`` are the log densities at ``gaussian.to_position(noise)``."""
    return _elbo(values, noise) + gaussian.log_volume()


def _elbo(values: Any, noise: Any) -> Any:
    """Less the log volume, for the Gaussian cut down to where the target is finite."""
    xp = namespace(values)
    finite = xp.isfinite(values)
    share = finite.mean(axis=-1)
    weights = xp.where(finite, values + 0.5 * xp.sum(noise**2, axis=1), 0)
    return xp.where(share > 0, weights.mean(axis=-1) / share + xp.log(share), -xp.inf)
