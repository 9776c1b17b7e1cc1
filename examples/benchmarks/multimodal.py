"""Models with several modes or a known evidence. Answers are exact or by quadrature.

Each function takes a NumPy generator for its data, and returns a ``Case``.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from known_answers import grid, normals
from numpyro import factor, plate, sample
from scipy import special, stats


class Case(NamedTuple):
    model: Callable
    log_evidence: float | None
    weights: np.ndarray | None = None  # of the cells that `cell` numbers
    cell: Callable | None = None  # of the draws, by site


def with_density(logdensity, size, scale):
    """A model whose posterior is this density. Its prior is for peers that need one."""

    def model():
        x = normals("x", size, scale=scale)
        factor("target", logdensity(x) - dist.Normal(0, scale).log_prob(x).sum())

    return model


def gaussians(means, weights, sds, scale):
    def logdensity(x):
        terms = dist.Normal(means, np.reshape(sds, (-1, 1))).log_prob(x).sum(axis=1)
        return jax.nn.logsumexp(terms + np.log(weights))

    def nearest(draws):
        return np.linalg.norm(draws["x"][:, None] - means, axis=-1).argmin(axis=1)

    model = with_density(logdensity, means.shape[1], scale)
    return Case(model, 0.0, np.array(weights), nearest)


def two_gaussians(_, size):
    return gaussians(np.outer([-2, 2], np.ones(size)), [0.2, 0.8], 1.0, 3.0)


def narrow_beside_wide(_):
    return gaussians(np.outer([-2, 2], np.ones(16)), [0.25, 0.75], [0.5, 1.0], 3.0)


def forty_gaussians(rng):
    return gaussians(rng.uniform(-40, 40, (40, 2)), np.full(40, 1 / 40), 1.0, 30.0)


def squared_location(rng):
    y = 4 + rng.normal(size=10)

    def model():
        sample("y", dist.Normal(sample("m", dist.Normal(1, 2)) ** 2), obs=y)

    m = np.linspace(-5, 5, 4000)
    terms = stats.norm.logpdf(y, m[:, None] ** 2).sum(1) + stats.norm.logpdf(m, 1, 2)
    return _by_quadrature(model, "m", m, terms, [0])


def double_wells(_, count):
    """The "many well" density of Midgley et al. (2023), after Noé et al. (2019)."""

    def well(x):
        return -(x**4) + 6 * x**2 + x / 2

    x = np.linspace(-4, 4, 4000)
    right = special.softmax(well(x))[x > 0].sum()
    log_mass = special.logsumexp(well(x)) + np.log((x[1] - x[0]) * np.sqrt(2 * np.pi))
    sides = np.array(list(itertools.product([1 - right, right], repeat=count)))
    return Case(
        with_density(
            lambda x: jnp.sum(well(x[::2]) - x[1::2] ** 2 / 2), 2 * count, 2.0
        ),
        count * log_mass,
        sides.prod(axis=1),
        lambda draws: (draws["x"][:, ::2] > 0) @ 2 ** np.arange(count)[::-1],
    )


def three_components(rng):
    y = rng.normal(np.repeat([-4, 0, 5], [30, 50, 70]), 0.8)

    def model():
        shares = sample("shares", dist.Dirichlet(np.ones(3)))
        with plate("component", 3):
            means = sample("means", dist.Normal(0, 5))
            sds = sample("sds", dist.LogNormal(0, 0.5))
        mixture = dist.MixtureSameFamily(
            dist.Categorical(shares), dist.Normal(means, sds)
        )
        sample("y", mixture, obs=y)

    def order(draws):
        first, second, _ = np.argsort(draws["means"], axis=1).T
        return 2 * first + (second - first) % 3 - 1

    return Case(model, None, np.full(6, 1 / 6), order)


def sinusoid(rng):
    t = np.sort(rng.uniform(0, 10, 15))
    y = np.sin(2 * np.pi * 1.3 * t + 1) + 0.7 * rng.normal(size=15)

    def model():
        angle = 2 * np.pi * sample("frequency", dist.Uniform(0, 3)) * t
        a, b = normals("amplitudes", 2)
        sample("y", dist.Normal(a * jnp.sin(angle) + b * jnp.cos(angle), 0.7), obs=y)

    frequency = (np.arange(6000) + 0.5) / 2000
    lags = 2 * np.pi * frequency[:, None, None] * (t[:, None] - t)
    terms = _log_normal(np.cos(lags) + 0.49 * np.eye(15), y) - np.log(3)
    return _by_quadrature(model, "frequency", frequency, terms, np.arange(1, 30) / 10)


def conjugate_regression(rng):
    x = rng.normal(size=(100, 30)) + rng.normal(size=(100, 1))
    y = x @ rng.normal(size=30) + rng.normal(size=100)

    def model():
        sd = jnp.sqrt(sample("variance", dist.InverseGamma(3, 2)))
        sample("y", dist.Normal(x @ normals("b", 30, scale=sd), sd), obs=y)

    shape = 2 / 3 * (x @ x.T + np.eye(100))
    return Case(model, stats.multivariate_t(shape=shape, df=6).logpdf(y))


def centred_schools(_):
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def model():
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
        with plate("school", 8):
            sample(
                "y", dist.Normal(sample("theta", dist.Normal(mu, tau)), errors), obs=y
            )

    tau = (np.arange(10_000) + 0.5) / 50
    covariances = 25 + np.eye(8) * (tau[:, None, None] ** 2 + errors**2)
    terms = _log_normal(covariances, y) + stats.halfcauchy.logpdf(tau, scale=5)
    return Case(model, special.logsumexp(terms) - np.log(50))


def simplex(rng):
    counts = rng.multinomial(40, rng.dirichlet(np.ones(8)))

    def model():
        shares = sample("shares", dist.Dirichlet(np.ones(8)))
        sample("y", dist.Multinomial(40, shares), obs=counts)

    return Case(model, stats.dirichlet_multinomial.logpmf(counts, np.ones(8), 40))


def radon_slopes_evidence(data):
    """Given its three scales the model is Gaussian, county by county."""
    design = np.column_stack([np.ones(data["N"]), data["floor_measure"]])
    y, county = np.asarray(data["log_radon"]), np.asarray(data["county_idx"])
    axes = np.linspace(0.64, 0.86, 23), *[(np.arange(45) + 0.5) / 50] * 2
    noise, *spreads = grid(*axes)
    variance, spread = noise[:, None, None] ** 2, np.column_stack(spreads) ** 2
    terms = -len(y) * np.log(2 * np.pi * noise**2) / 2 - y @ y / noise**2 / 2

    def summed_out(precision, pull, prior):
        """For effects ~ N(m, diag(prior)): a constant, and the quadratic form in m."""
        total = precision + np.eye(2) / prior[..., None]
        gain = np.linalg.solve(total, np.concatenate([pull, precision], axis=-1))
        volume = np.linalg.slogdet(total)[1] + np.log(prior).sum(axis=-1)
        constant = (np.sum(pull * gain[..., :1], axis=(1, 2)) - volume) / 2
        left = precision @ gain
        return constant, precision - left[..., 1:], pull - left[..., :1]

    precision = pull = 0
    for rows in (county == n for n in np.unique(county)):
        x = design[rows]
        parts = summed_out(x.T @ x / variance, x.T @ y[rows, None] / variance, spread)
        terms, precision, pull = terms + parts[0], precision + parts[1], pull + parts[2]
    terms += summed_out(precision, pull, np.full(2, 100.0))[0]
    terms += stats.halfnorm.logpdf([noise, *spreads]).sum(axis=0)
    return special.logsumexp(terms) + sum(np.log(a[1] - a[0]) for a in axes)


def _log_normal(covariances, y):
    volumes = np.linalg.slogdet(2 * np.pi * covariances)[1]
    return -(volumes + np.linalg.solve(covariances, y) @ y) / 2


def _by_quadrature(model, site, values, terms, edges):
    return Case(
        model,
        special.logsumexp(terms) + np.log(values[1] - values[0]),
        np.bincount(np.digitize(values, edges), special.softmax(terms)),
        lambda draws: np.digitize(draws[site], edges),
    )


def weight_errors(case, draws):
    """The largest error of a weight, the total variation, and the cells left empty."""
    cells = case.cell(draws)
    shares = np.bincount(cells, minlength=len(case.weights)) / len(cells)
    gaps = np.abs(shares - case.weights)
    return (
        gaps.max(),
        gaps.sum() / 2,
        int(np.sum((shares == 0) & (case.weights > 0.005))),
    )


CASES = {
    **{f"two_gaussians_{n}": partial(two_gaussians, size=n) for n in (2, 16, 64)},
    "narrow_beside_wide": narrow_beside_wide,
    "squared_location": squared_location,
    "four_wells": partial(double_wells, count=4),
    "three_components": three_components,
    "forty_gaussians": forty_gaussians,
    "sinusoid": sinusoid,
    "sixteen_wells": partial(double_wells, count=16),
    "conjugate_regression": conjugate_regression,
    "centred_schools": centred_schools,
    "simplex": simplex,
}
