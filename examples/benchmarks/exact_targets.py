"""Targets of any dimension whose moments and quantiles are known exactly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

LEVELS = np.array([0.03, 0.97])


class Summary(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray  # (level, d)
    correlations: np.ndarray  # (d, d)

    @classmethod
    def of(cls, draws):
        quantiles = np.quantile(draws, LEVELS, axis=0)
        return cls(draws.mean(0), draws.std(0), quantiles, np.corrcoef(draws.T))

    def squared_errors(self, draws):
        """The mean square of each kind of error; the first three are in sds."""
        gaps = [found - own for found, own in zip(self.of(draws), self, strict=True)]
        pairs = np.triu_indices(len(self.mean), 1)
        errors = [*(gap / self.sd for gap in gaps[:3]), gaps[3][pairs]]
        return np.array([np.mean(error**2) for error in errors])


class Exact(NamedTuple):
    logdensity: Callable
    draw: Callable  # (rng, count) to independent draws
    summary: Summary


def _summary(mean, covariance, quantiles):
    sd = np.sqrt(np.diag(covariance))
    return Summary(mean, sd, quantiles, covariance / np.outer(sd, sd))


def _chain_correlations(dimension, neighbours):
    index = np.arange(dimension)
    return neighbours ** np.abs(index - index[:, None])


def regression(dimension, rng):
    """Coefficients of correlated predictors and the log of the noise, all flat."""
    size = dimension - 1
    num_rows = 4 * size + 30
    mixing = np.linalg.cholesky(_chain_correlations(size, 0.5))
    x = rng.normal(size=(num_rows, size)) @ mixing.T * rng.lognormal(size=size)
    y = x @ rng.normal(size=size) + rng.normal(size=num_rows)
    gram, dof = x.T @ x, num_rows - size
    inverse = np.linalg.inv(gram)
    fit = inverse @ x.T @ y
    squares = np.sum((y - x @ fit) ** 2)

    def logdensity(position):
        gap, log_noise = position[:-1] - fit, position[-1]
        misfit = squares + gap @ (gram @ gap)
        return -num_rows * log_noise - misfit * jnp.exp(-2 * log_noise) / 2

    def draw(rng, count):
        noise = np.sqrt(squares / rng.chisquare(dof, (count, 1)))
        gaps = rng.normal(size=(count, size)) @ np.linalg.cholesky(inverse).T
        return np.hstack([fit + noise * gaps, np.log(noise)])

    # The coefficients are Student's t, and squares / noise^2 is chi-squared.
    covariance = np.pad(inverse * squares / (dof - 2), (0, 1))
    covariance[-1, -1] = special.polygamma(1, dof / 2) / 4
    mean = np.append(fit, (np.log(squares / 2) - special.digamma(dof / 2)) / 2)
    widths = np.sqrt(np.diag(inverse) * squares / dof)
    quantiles = np.column_stack(
        [
            stats.t.ppf(LEVELS[:, None], dof, fit, widths),
            np.log(squares / stats.chi2.isf(LEVELS, dof)) / 2,
        ]
    )
    return Exact(logdensity, draw, _summary(mean, covariance, quantiles))


def log_odds(dimension, rng):
    """Of small counts against one more category: skewed, with one common factor."""
    counts, base = rng.uniform(3, 10, dimension), 8.0

    def logdensity(position):
        total = jax.nn.logsumexp(jnp.append(position, 0))
        return counts @ position - (counts.sum() + base) * total

    def draw(rng, count):
        rates = rng.gamma(counts, size=(count, dimension))
        return np.log(rates / rng.gamma(base, size=(count, 1)))

    mean = special.digamma(counts) - special.digamma(base)
    covariance = np.diag(special.polygamma(1, counts)) + special.polygamma(1, base)
    quantiles = special.logit(stats.beta.ppf(LEVELS[:, None], counts, base))
    return Exact(logdensity, draw, _summary(mean, covariance, quantiles))


def skewed_chain(dimension, rng):
    """A Gaussian autoregression z, seen as x = z + skew sqrt(1 + z^2)."""
    neighbours, skew = 0.6, rng.uniform(0.1, 0.3, dimension)
    correlations = _chain_correlations(dimension, neighbours)

    def bend(z):
        return z + skew * np.sqrt(1 + z**2)

    def logdensity(x):
        z = (x - skew * jnp.sqrt(x**2 + 1 - skew**2)) / (1 - skew**2)
        shocks = (z[1:] - neighbours * z[:-1]) / np.sqrt(1 - neighbours**2)
        slopes = 1 + skew * z / jnp.sqrt(1 + z**2)
        return -(z[0] ** 2 + shocks @ shocks) / 2 - jnp.log(slopes).sum()

    def draw(rng, count):
        shocks = rng.normal(size=(count, dimension))
        return bend(shocks @ np.linalg.cholesky(correlations).T)

    # Mehler's formula gives the covariance from the bend's Hermite coefficients.
    nodes, weights = special.roots_hermitenorm(200)
    weighted = weights[:, None] / weights.sum() * bend(nodes[:, None])
    covariance = 0
    for order in range(1, 30):
        terms = special.eval_hermitenorm(order, nodes) @ weighted
        share = correlations**order / special.factorial(order)
        covariance += np.outer(terms, terms) * share
    quantiles = bend(stats.norm.ppf(LEVELS[:, None]))
    return Exact(logdensity, draw, _summary(weighted.sum(0), covariance, quantiles))


TARGETS = {"regression": regression, "log odds": log_odds, "skewed chain": skewed_chain}
