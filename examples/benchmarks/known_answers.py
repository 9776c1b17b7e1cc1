"""Varied models whose posterior means and sds are known, some of them very hard.

Each function takes a NumPy generator for its data, and returns a ``Case``. Answers are
exact, from quadrature, or from a million weighted draws of the few hyperparameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from scipy import special, stats

CASES = {}


class Case(NamedTuple):
    model: Callable
    answers: dict  # site: (mean, sd); empty if there is no posterior


def case(make):
    CASES[make.__name__] = make
    return make


def flat(name, *shape):
    return sample(name, dist.ImproperUniform(constraints.real, (), shape))


def normals(name, size, loc=0.0, scale=1.0):
    return sample(name, dist.Normal(loc, scale).expand([size]).to_event(1))


def moments(values, log_weights, variances=0.0):
    """Over the first axis. ``variances`` are those of values given the grid point."""
    weights = special.softmax(log_weights)
    mean = weights @ values
    return mean, np.sqrt(weights @ ((values - mean) ** 2 + variances))


def grid(*axes):
    return [axis.ravel() for axis in np.meshgrid(*axes)]


def gaussian_evidence(covariances, y):
    """log N(y | 0, C) for a stack of C, up to a constant, and C^-1 y."""
    solved = np.linalg.solve(covariances, y)
    return -(np.linalg.slogdet(covariances)[1] + solved @ y) / 2, solved


def regression_case(x, y):
    covariance = np.linalg.inv(x.T @ x + np.eye(x.shape[1]) / 100)

    def model():
        sample("y", dist.Normal(x @ normals("b", x.shape[1], scale=10.0)), obs=y)

    return Case(model, {"b": (covariance @ x.T @ y, np.sqrt(np.diag(covariance)))})


@case
def collinear_regression(rng):
    x = (rng.normal(size=(300, 1)) + 0.1 * rng.normal(size=(300, 60))) * np.geomspace(
        0.1, 10, 60
    )
    return regression_case(x, x @ rng.normal(size=60) + rng.normal(size=300))


@case
def more_coefficients_than_rows(rng):
    x = rng.normal(size=(20, 50))
    return regression_case(x, x @ rng.normal(size=50) + rng.normal(size=20))


@case
def six_points_with_unknown_noise(rng):
    y = rng.normal(1000, 50, size=6)

    def model():
        sample("y", dist.Normal(flat("mean"), jnp.exp(flat("log_sd"))), obs=y)

    log_sd = (np.log(6 * y.var() / 2) - special.digamma(2.5)) / 2
    return Case(
        model,
        {
            "mean": (y.mean(), y.std() / np.sqrt(3)),
            "log_sd": (log_sd, np.sqrt(special.polygamma(1, 2.5)) / 2),
        },
    )


@case
def rare_counts(rng):
    counts = rng.poisson(0.5, size=30)

    def model():
        with plate("site", 30):
            sample("y", dist.Poisson(sample("rate", dist.Gamma(0.5, 1))), obs=counts)

    return Case(model, {"rate": ((counts + 0.5) / 2, np.sqrt(counts + 0.5) / 2)})


@case
def sparse_simplex(rng):
    counts = rng.multinomial(20, rng.dirichlet(np.ones(10)))

    def model():
        shares = sample("p", dist.Dirichlet(np.full(10, 0.5)))
        sample("y", dist.Multinomial(20, shares), obs=counts)

    exact = stats.dirichlet(counts + 0.5)
    return Case(model, {"p": (exact.mean(), np.sqrt(exact.var()))})


@case
def correlation_matrix(_):
    def model():
        deterministic("r", sample("matrix", dist.LKJ(5, 1.0))[np.triu_indices(5, 1)])

    return Case(model, {"r": (0, 6**-0.5)})


@case
def nearly_separated_logistic(rng):
    x = rng.normal(size=20)
    y = (x > 0).astype(int)

    def model():
        a, b = sample("a", dist.Normal(0, 5)), sample("b", dist.Normal(0, 10))
        sample("y", dist.Bernoulli(logits=a + b * x), obs=y)

    a, b = grid(np.linspace(-20, 20, 300), np.linspace(-5, 60, 300))
    terms = special.log_expit((2 * y - 1) * (a[:, None] + b[:, None] * x))
    weights = terms.sum(axis=1) - a**2 / 50 - b**2 / 200
    return Case(model, {"a": moments(a, weights), "b": moments(b, weights)})


@case
def laplace_location(rng):
    y = rng.laplace(size=7)

    def model():
        sample("y", dist.Laplace(flat("m")), obs=y)

    m = np.linspace(-8, 8, 4000)
    return Case(model, {"m": moments(m, -np.abs(y - m[:, None]).sum(axis=1))})


@case
def exponential_decay(rng):
    t = np.linspace(0, 3, 12)
    y = 2 * np.exp(-t) + 0.3 * rng.normal(size=12)

    def model():
        size, rate = (
            sample("size", dist.HalfNormal(5)),
            sample("rate", dist.HalfNormal(3)),
        )
        sample("y", dist.Normal(size * jnp.exp(-rate * t), 0.3), obs=y)

    size, rate = grid(np.linspace(0.01, 5, 400), np.linspace(0.01, 12, 600))
    squares = np.sum((y - size[:, None] * np.exp(-rate[:, None] * t)) ** 2, axis=1)
    weights = -squares / 0.18 - size**2 / 50 - rate**2 / 18
    return Case(model, {"size": moments(size, weights), "rate": moments(rate, weights)})


def groups_case(rng, errors, spread, prior=dist.Normal):
    """Centred groups. With a log-normal prior, their logs are what is observed."""
    y = spread * rng.normal(size=len(errors)) + errors * rng.normal(size=len(errors))

    def model():
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(2))
        with plate("group", len(y)):
            theta = sample("theta", prior(mu, tau))
            level = deterministic(
                "level", theta if prior is dist.Normal else jnp.log(theta)
            )
            sample("y", dist.Normal(level, errors), obs=y)

    mu, tau = grid(np.linspace(-6, 6, 400), np.linspace(0.005, 8, 800))
    total = tau[:, None] ** 2 + errors**2
    weights = -np.sum(np.log(total) + (y - mu[:, None]) ** 2 / total, axis=1) / 2
    weights -= mu**2 / 50 + tau**2 / 8
    trust = tau[:, None] ** 2 / total
    level = moments(mu[:, None] + trust * (y - mu[:, None]), weights, trust * errors**2)
    return Case(
        model,
        {"mu": moments(mu, weights), "tau": moments(tau, weights), "level": level},
    )


@case
def groups_with_weak_data(rng):
    return groups_case(rng, np.full(40, 1.0), 0.2)


@case
def groups_with_strong_data(rng):
    return groups_case(rng, np.full(40, 0.1), 2.0)


@case
def groups_with_uneven_data(rng):
    return groups_case(rng, np.geomspace(0.05, 10, 40), 1.0)


@case
def three_groups(rng):
    return groups_case(rng, np.full(3, 0.5), 1.0)


@case
def log_normal_groups(rng):
    return groups_case(rng, np.full(20, 1.0), 0.4, dist.LogNormal)


@case
def beta_binomial_groups(rng):
    wins = rng.binomial(20, rng.beta(4, 12, size=25))

    def model():
        mean, size = (
            sample("mean", dist.Uniform()),
            sample("size", dist.Exponential(0.05)),
        )
        with plate("player", 25):
            rate = sample("rate", dist.Beta(mean * size, (1 - mean) * size))
            sample("wins", dist.Binomial(20, rate), obs=wins)

    mean, size = grid(np.linspace(0.05, 0.6, 200), np.linspace(0.2, 250, 800))
    a, b = (mean * size)[:, None], ((1 - mean) * size)[:, None]
    weights = stats.betabinom.logpmf(wins, 20, a, b).sum(axis=1) - 0.05 * size
    return Case(model, {"mean": moments(mean, weights), "size": moments(size, weights)})


def two_scales_case(model, first, second, y):
    """Where y ~ N(0, s^2 first + t^2 second + I / 4), with half-normal s and t."""
    s, t = grid(*[(np.arange(90) + 0.5) / 25] * 2)
    weights = np.concatenate(
        [
            gaussian_evidence(
                a[:, None, None] ** 2 * first
                + b[:, None, None] ** 2 * second
                + np.eye(len(y)) / 4,
                y,
            )[0]
            for a, b in zip(s.reshape(90, -1), t.reshape(90, -1), strict=True)
        ]
    )
    weights -= (s**2 + t**2) / 2
    return Case(model, {"s": moments(s, weights), "t": moments(t, weights)})


@case
def crossed_effects(rng):
    row, column = (index.astype(int) for index in grid(np.arange(10), np.arange(6)))
    y = (
        rng.normal(size=10)[row]
        + 0.2 * rng.normal(size=6)[column]
        + rng.normal(size=60) / 2
    )

    def model():
        s, t = sample("s", dist.HalfNormal()), sample("t", dist.HalfNormal())
        mean = normals("a", 10, scale=s)[row] + normals("b", 6, scale=t)[column]
        sample("y", dist.Normal(mean, 0.5), obs=y)

    return two_scales_case(model, row[:, None] == row, column[:, None] == column, y)


@case
def nested_effects(rng):
    parent = np.arange(48) // 6
    y = 0.5 * rng.normal(size=8)[parent] + 0.6 * rng.normal(size=48)

    def model():
        s, t = sample("s", dist.HalfNormal()), sample("t", dist.HalfNormal())
        level = normals("b", 48, normals("a", 8, scale=s)[parent], t)
        sample("y", dist.Normal(level, 0.5), obs=y)

    return two_scales_case(model, parent[:, None] == parent, np.eye(48), y)


@case
def random_walk_in_a_scan(rng):
    times = np.arange(1, 41)
    y = 1 + np.cumsum(0.15 * rng.normal(size=40)) + rng.normal(size=40) / 2

    def model():
        s, t = sample("s", dist.HalfNormal()), sample("t", dist.HalfNormal())

        def step(level, y):
            level = sample("level", dist.Normal(level, s))
            sample("y", dist.Normal(level, 0.5), obs=y)
            return level, None

        scan(step, sample("first", dist.Normal(0, t)), y)

    return two_scales_case(
        model, np.minimum(times[:, None], times), np.ones((40, 40)), y
    )


@case
def correlated_slopes(rng):
    correlation = np.array([[1, 0.6], [0.6, 1]])
    y = rng.normal(size=(20, 2)) * [1.0, 0.55]

    def model():
        scales = sample("scales", dist.HalfNormal().expand([2]).to_event(1))
        root = scales[:, None] * np.linalg.cholesky(correlation)
        with plate("group", 20):
            effects = sample(
                "effects", dist.MultivariateNormal(jnp.zeros(2), scale_tril=root)
            )
            sample("y", dist.Normal(effects, 0.5).to_event(1), obs=y)

    scales = np.column_stack(grid(*[np.linspace(0.005, 2.5, 250)] * 2))
    covariances = scales[:, :, None] * correlation * scales[:, None] + np.eye(2) / 4
    weights = sum(gaussian_evidence(covariances, pair)[0] for pair in y)
    return Case(model, {"scales": moments(scales, weights - np.sum(scales**2, 1) / 2)})


@case
def approximate_gaussian_process(rng):
    """Far out, its heavy-tailed length scale switches the process off: a plateau."""
    x, frequencies = np.linspace(-1, 1, 60), np.pi * np.arange(1, 21) / 3
    basis = np.sin(frequencies * (x[:, None] + 1.5)) / np.sqrt(1.5)
    y = 3 * np.sin(6 * x) + rng.normal(size=60) / 2

    def spectrum(xp, height, length):
        return (
            height * xp.sqrt(2.5 * length) * xp.exp(-((length * frequencies) ** 2) / 4)
        )

    def model():
        height, length = (
            sample("height", dist.HalfNormal(3)),
            sample("length", dist.HalfCauchy()),
        )
        mean = basis @ (spectrum(jnp, height, length) * normals("z", 20))
        sample("y", dist.Normal(mean, 0.5), obs=y)

    height, length = grid(np.linspace(0.3, 14, 70), np.linspace(0.03, 0.9, 70))
    roots = basis * spectrum(np, height[:, None], length[:, None])[:, None]
    weights, _ = gaussian_evidence(roots @ roots.swapaxes(1, 2) + np.eye(60) / 4, y)
    weights -= height**2 / 18 + np.log1p(length**2)
    return Case(
        model, {"height": moments(height, weights), "length": moments(length, weights)}
    )


@case
def neals_funnel(_):
    def model():
        normals("x", 9, scale=jnp.exp(sample("v", dist.Normal(0, 3)) / 2))

    return Case(model, {"v": (0, 3)})


@case
def funnel_as_a_factor(_):
    def model():
        v, x = sample("v", dist.Normal(0, 3)), flat("x", 9)
        factor("funnel", dist.Normal(0, jnp.exp(v / 2)).log_prob(x).sum())

    return Case(model, {"v": (0, 3)})


@case
def horseshoe_regression(rng):
    """Its design is orthogonal, so the coefficients are independent given tau."""
    x = np.linalg.qr(rng.normal(size=(50, 20)))[0]
    y = x[:, :3] @ [8.0, -5.0, 3.0] + rng.normal(size=50)

    def model():
        tau = sample("tau", dist.HalfCauchy())
        with plate("coefficient", 20):
            b = sample("b", dist.Normal(0, tau * sample("local", dist.HalfCauchy())))
        deterministic("log_tau", jnp.log(tau))
        sample("y", dist.Normal(x @ b), obs=y)

    log_tau, log_local = np.linspace(-9, 4, 200), np.linspace(-12, 14, 400)
    variance, z = np.exp(2 * (log_tau[:, None] + log_local))[..., None], x.T @ y
    terms = (
        stats.norm.logpdf(z, 0, np.sqrt(1 + variance))
        - np.log(np.cosh(log_local))[:, None]
    )
    weights = special.logsumexp(terms, axis=1).sum(axis=1) - np.log(np.cosh(log_tau))
    shares, trust = special.softmax(terms, axis=1), variance / (1 + variance)
    mean = np.sum(shares * trust * z, axis=1)
    square = np.sum(shares * (trust + (trust * z) ** 2), axis=1)
    return Case(
        model,
        {
            "log_tau": moments(log_tau, weights),
            "b": moments(mean, weights, square - mean**2),
        },
    )


@case
def thin_ridge(_):
    def model():
        x, y = flat("x"), sample("y", dist.Normal())
        factor("ridge", dist.Normal(y**2, 0.05).log_prob(x))

    return Case(model, {"x": (1, 2**0.5), "y": (0, 1)})


@case
def two_modes(_):
    def model():
        x = flat("x", 3)
        near, far = (dist.Normal(m).log_prob(x).sum() for m in (-4.0, 4.0))
        factor("modes", jnp.logaddexp(np.log(0.8) + near, np.log(0.2) + far))

    return Case(model, {"x": (-2.4, np.sqrt(17 - 2.4**2))})


@case
def improper_sum(rng):
    y = rng.normal(size=10)

    def model():
        sample("y", dist.Normal(flat("a") + flat("b")), obs=y)

    return Case(model, {})


@case
def one_outlying_group(_):
    """Either its effect is far out, or its noise is. Each has about half the mass."""
    y = np.append(30, np.linspace(-0.6, 0.6, 11))

    def model():
        tau = sample("tau", dist.LogNormal(-1, 0.5))
        with plate("group", len(y)):
            theta = sample("theta", dist.StudentT(3, 0, tau))
            sample("y", dist.StudentT(3, theta, 0.3), obs=y)
        deterministic("is_far", 1.0 * (theta[0] > 15))

    tau, theta = np.geomspace(0.02, 4, 100), np.linspace(-10, 40, 10_001)
    priors = stats.t.pdf(theta, 3, 0, tau[:, None])
    likelihoods = stats.t.pdf(y, 3, theta[:, None], 0.3)
    evidence = priors @ likelihoods
    weights = np.log(evidence).sum(axis=1) + stats.norm.logpdf(np.log(tau), -1, 0.5)
    far = priors * (theta > 15) @ likelihoods[:, 0] / evidence[:, 0]
    answers = {"is_far": moments(far, weights, far * (1 - far))}
    return Case(model, answers | {"tau": moments(tau, weights)})


@case
def spike_and_slab(_):
    def model():
        included = sample("included", dist.Bernoulli(0.05))
        b = sample("b", dist.Normal(0, jnp.where(included, 3, 0.001)))
        sample("y", dist.Normal(b), obs=3.2)

    priors, flags = np.array([0.001, 3]) ** 2, np.arange(2)
    weights = stats.norm.logpdf(3.2, 0, np.sqrt(1 + priors)) + np.log([0.95, 0.05])
    trust = priors / (1 + priors)
    b = moments(3.2 * trust, weights, trust)
    return Case(model, {"included": moments(flags, weights), "b": b})


# The Nile's yearly flow at Aswan from 1871 to 1970, from R's data set `Nile`.
NILE = """
1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958
1140 1100 1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020
1050 969 831 726 456 824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796
1040 759 781 865 845 944 984 897 822 1010 771 676 649 846 812 742 801 1040 860 874 848
890 744 749 838 1050 918 986 797 923 975 815 1020 906 901 1170 912 746 919 718 714 740
"""


@case
def nile(_):
    """A small share of its mass lies in a funnel's neck, where the noise s is small."""
    y = np.array(NILE.split(), float) / 100

    def model():
        mu, phi = sample("mu", dist.Normal(9, 2)), sample("phi", dist.Uniform(-1, 1))
        q, s = sample("q", dist.HalfNormal()), sample("s", dist.HalfNormal())
        shocks = q * normals("z", len(y) + 1)
        first = shocks[0] / jnp.sqrt(1 - phi**2)
        _, x = jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, first, shocks[1:])
        deterministic("in_the_neck", 1.0 * (s < 0.3))
        sample("y", dist.Normal(mu + x, s), obs=y)

    lags, phis = (
        np.abs(np.arange(100)[:, None] - np.arange(100)),
        np.arange(0.005, 1, 0.01),
    )
    q, s = grid(*[np.arange(0.01, 2.4, 0.02)] * 2)
    weights = []
    for phi in phis:  # given it, one set of axes serves for all q and s
        sizes, axes = np.linalg.eigh(phi**lags / (1 - phi**2))
        variances = q[:, None] ** 2 * sizes + s[:, None] ** 2
        gaps, ones = (y - 9) @ axes, axes.sum(axis=0)
        precision, pull = (
            1 / 4 + (1 / variances) @ ones**2,
            (1 / variances) @ (ones * gaps),
        )
        squares = (1 / variances) @ gaps**2 - pull**2 / precision + q**2 + s**2
        weights.append(
            -(squares + np.log(variances).sum(axis=1) + np.log(precision)) / 2
        )
    of_s = special.logsumexp(weights, axis=0)
    return Case(
        model,
        {
            "phi": moments(phis, special.logsumexp(weights, axis=1)),
            "q": moments(q, of_s),
            "s": moments(s, of_s),
            "in_the_neck": moments(1.0 * (s < 0.3), of_s),
        },
    )
