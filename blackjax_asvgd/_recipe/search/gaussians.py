"""Gaussian approximations of the target, judged by their evidence lower bound (ELBO).

The ELBO estimates the log of the mass near a point. Unlike the density, it is not
fooled by the tall, thin spike at the mode of a hierarchical model.
"""

from typing import NamedTuple

import numpy as np

from blackjax_asvgd._recipe.search.lbfgs import Evaluate
from blackjax_asvgd._recipe.whitening import Whitening, damped_whitening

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
    evaluate: Evaluate, points: np.ndarray, scales: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ELBO of a diagonal Gaussian on each point, and better scales for it."""
    draws = points[:, None] + scales[:, None] * noise
    values, gradients = evaluate(draws.reshape(-1, points.shape[1]))
    values = values.reshape(draws.shape[:2])
    steepness = scales * gradients.reshape(draws.shape).std(axis=1)
    growth = np.clip(steepness, 1e-4, 1e4) ** -0.5
    growth = np.where(np.isfinite(values).all(axis=1, keepdims=True), growth, 0.3)
    return _elbo(values, noise) + np.log(scales).sum(axis=1), scales * growth


def refine(evaluate: Evaluate, gaussian: Whitening, noise: np.ndarray) -> Fit:
    """Improve a Gaussian by Newton steps on its own draws, while the ELBO grows."""
    best, best_elbo, rate = gaussian, -np.inf, 1.0
    for num_calls in range(1, _MAX_REFITS + 1):  # noqa: B007
        draws = gaussian.to_position(noise)
        values, gradients = evaluate(draws)
        finite = np.isfinite(values)
        elbo = float(_elbo(values, noise) + gaussian.log_volume())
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
        gaussian = damped_whitening(*evidence, rate)
        pull = gaussian.gradient_to_white(evidence[1].mean(axis=0))
        gaussian = gaussian._replace(shift=gaussian.to_position(rate * pull))
    return Fit(best, best_elbo, num_calls)


def _elbo(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Less the log volume, for the Gaussian cut down to where the target is finite."""
    finite = np.isfinite(values)
    share = finite.mean(axis=-1)
    weights = np.where(finite, values + 0.5 * np.sum(noise**2, axis=1), 0)
    return np.where(share > 0, weights.mean(axis=-1) / share + np.log(share), -np.inf)
