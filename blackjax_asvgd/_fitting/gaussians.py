"""Gaussian approximations of the target, judged by their evidence lower bound (ELBO).

The ELBO estimates the log of the mass near a point. Unlike the density, it is not
fooled by the tall, thin spike at the mode of a hierarchical model.
"""

from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate, choose, namespace, while_loop
from blackjax_asvgd._fitting.whitening import Whitening, damped_whitening

# Refits end with a gain in nats that no share of the draws would show, with a rate that
# four failures lead to, or at a number that only an improper posterior reaches.
_SMALL_GAIN, _MIN_RATE, _MAX_REFITS = 0.1, 0.01, 15
_MIN_FINITE_SHARE = 1 / 8  # of a Gaussian's draws, to learn anything from them
_DRAWS_PER_DIMENSION, _FIT_DRAWS = 4, (64, 256)  # a dense fit needs 2 d
# Far out, terms that should cancel can leave rounding errors of any size and sign. So
# draws that scatter by more nats than those of any fit are distrusted, by a factor.
_WILD, _DISTRUST = 1e3, 100


class Fit(NamedTuple):
    gaussian: Whitening
    elbo: Any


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


class _Refining(NamedTuple):
    best: Fit
    draws: Any  # of the best, with finite ones in place of any others
    gradients: Any
    rate: Any
    count: Any
    is_over: Any


def refine(
    evaluate: Evaluate,
    gaussian: Whitening,
    noise: Any,
    rank: int | None = None,
    is_needless: Any = np.False_,
) -> Fit:
    """Improve a Gaussian by Newton steps on its own draws, shorter if the ELBO falls.

    In JAX it must have that ``rank`` already.
    """
    xp = namespace(noise)

    def refit(state: _Refining) -> _Refining:
        candidate = choose(
            xp,
            state.best.elbo > -xp.inf,
            lambda: _newton_step(state.draws, state.gradients, state.rate, rank),
            lambda: gaussian._replace(scale=gaussian.scale * 0.25**state.count),
        )
        values, gradients = evaluate(draws := candidate.to_position(noise))
        is_finite = xp.isfinite(values)
        elbo = elbo_of(candidate, values, noise).astype(state.best.elbo.dtype)
        elbo = xp.where(is_finite.mean() < _MIN_FINITE_SHARE, -xp.inf, elbo)
        rows = xp.argsort(~is_finite, stable=True)
        rows = rows[xp.arange(len(rows)) % xp.maximum(is_finite.sum(), 1)]
        gain, rate = elbo - state.best.elbo, xp.minimum(2 * state.rate, 1)
        best, draws, gradients, rate = choose(
            xp,
            elbo >= state.best.elbo,
            lambda: (Fit(candidate, elbo), draws[rows], gradients[rows], rate),
            lambda: (state.best, state.draws, state.gradients, state.rate / 4),
        )
        count = state.count + 1
        is_over = (xp.abs(gain) < _SMALL_GAIN) | (rate < _MIN_RATE)
        is_over |= count == _MAX_REFITS
        return _Refining(best, draws, gradients, rate, count, is_over)

    one = xp.ones((), noise.dtype)
    first = _Refining(Fit(gaussian, -xp.inf * one), noise, noise, one, 0, is_needless)
    return while_loop(xp, lambda state: ~state.is_over, refit, first).best


def _newton_step(draws: Any, gradients: Any, rate: Any, rank: int | None) -> Whitening:
    """The Gaussian that is ``rate`` of the way from these draws to the target."""
    gaussian = damped_whitening(draws, gradients, rate, rank)
    pull = gaussian.gradient_to_white(gradients.mean(axis=0))
    return gaussian._replace(shift=gaussian.to_position(rate * pull))


def elbo_of(gaussian: Whitening, values: Any, noise: Any) -> Any:
    """``values`` are the log densities at ``gaussian.to_position(noise)``."""
    return elbo_less_volume(values, noise) + gaussian.log_volume()


def elbo_less_volume(values: Any, noise: Any) -> Any:
    """Less the log volume, for the Gaussian cut down to where the target is finite."""
    xp = namespace(values)
    finite = xp.isfinite(values)
    share = finite.mean(axis=-1)
    weights = xp.where(finite, values + 0.5 * xp.sum(noise**2, axis=1), 0)
    mean = weights.mean(axis=-1) / share
    excess = xp.where(finite, weights, -xp.inf).max(axis=-1) - mean
    mean -= _DISTRUST * xp.maximum(excess - _WILD, 0)
    return xp.where(share > 0, mean + xp.log(share), -xp.inf)
