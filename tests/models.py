import numpy as np
import numpyro
import numpyro.distributions as dist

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
