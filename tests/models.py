import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
X = np.linspace(-1, 2, 30)
Y = 1 + 2 * X + np.random.default_rng(0).normal(size=30)


def schools(effects, errors, centred=False):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(errors)):
        if centred:
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
        else:
            z = numpyro.sample("z", dist.Normal())
            theta = numpyro.deterministic("theta", mu + tau * z)
        numpyro.sample("y", dist.Normal(theta, errors), obs=effects)


def schools_tau(effects, errors):
    """The exact mean and sd of tau, by integrating out all else."""
    tau = np.linspace(1e-3, 300, 60_000)
    variance = tau[:, None] ** 2 + errors**2
    precision, pull = np.sum(1 / variance, 1) + 1 / 25, np.sum(effects / variance, 1)
    log_weight = -0.5 * np.sum(np.log(variance) + effects**2 / variance, axis=1)
    log_weight += 0.5 * (pull**2 / precision - np.log(precision)) - np.log1p(
        tau**2 / 25
    )
    weight = np.exp(log_weight - log_weight.max())
    mean = np.average(tau, weights=weight)
    return mean, np.sqrt(np.average((tau - mean) ** 2, weights=weight))


def line(x, y=None):
    beta = numpyro.sample("beta", dist.Normal(0, 3).expand([2]).to_event(1))
    with numpyro.plate("row", len(x)):
        mean = numpyro.deterministic("mean", beta[0] + beta[1] * x)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


OUTLYING = np.where(np.arange(len(Y)) == len(Y) - 1, Y + 15, Y)


def exact_line_elpd(x, y, folds):
    """Of ``line``, for each row, given the rows of the other folds."""
    design, elpd = np.column_stack([np.ones(len(x)), x]), np.empty(len(y))
    for is_out in folds == np.unique(folds)[:, None]:
        kept, out = design[~is_out], design[is_out]
        covariance = np.linalg.inv(kept.T @ kept + np.eye(2) / 9)
        sds = np.sqrt(1 + np.sum(out @ covariance * out, axis=1))
        means = out @ covariance @ kept.T @ y[~is_out]
        elpd[is_out] = stats.norm.logpdf(y[is_out], means, sds)
    return elpd


def exact_schools_elpd():
    """By quadrature over mu and tau."""
    mu, tau = np.linspace(-25, 30, 400)[:, None], np.geomspace(1e-3, 500, 600)
    sds = np.hypot(tau[:, None], ERRORS)
    terms = stats.norm.pdf(EFFECTS, mu[..., None], sds)
    joint = stats.norm.pdf(mu, 0, 5) * stats.halfcauchy.pdf(tau, 0, 5) * tau
    joint = joint * terms.prod(axis=2)
    return np.log(joint.sum() / (joint[..., None] / terms).sum(axis=(0, 1)))
