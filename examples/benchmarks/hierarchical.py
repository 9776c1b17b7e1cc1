"""Six hierarchical models on posteriordb's data, centred where people centre them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample


def schools_centred(data):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("school", data["J"]):
        theta = sample("theta", dist.Normal(mu, tau))
        sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def seeds(data):
    alpha = sample("alpha", dist.Normal(0, 1000).expand([4]).to_event(1))
    sigma = deterministic("sigma", sample("tau", dist.Gamma(0.001, 0.001)) ** -0.5)
    x1, x2 = data["x1"], data["x2"]
    fixed = alpha[0] + alpha[1] * x1 + alpha[2] * x2 + alpha[3] * x1 * x2
    with plate("plate", data["I"]):
        b = sample("b", dist.Normal(0, sigma))
        sample("n", dist.Binomial(data["N"], logits=fixed + b), obs=data["n"])


def irt_2pl(data):
    sigma_theta, sigma_a, sigma_b = (
        sample(f"sigma_{name}", dist.HalfCauchy(2)) for name in ("theta", "a", "b")
    )
    mu_b = sample("mu_b", dist.Normal(0, 5))
    with plate("person", data["J"]):
        theta = sample("theta", dist.Normal(0, sigma_theta))
    with plate("item", data["I"]):
        log_a = sample("log_a", dist.Normal(0, sigma_a))
        b = sample("b", dist.Normal(mu_b, sigma_b))
    logits = jnp.exp(log_a)[:, None] * (theta - b[:, None])
    sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


def radon_slopes(data):
    sigma_y, sigma_alpha, sigma_beta = (
        sample(f"sigma_{name}", dist.HalfNormal(1)) for name in ("y", "alpha", "beta")
    )
    mu_alpha = sample("mu_alpha", dist.Normal(0, 10))
    mu_beta = sample("mu_beta", dist.Normal(0, 10))
    with plate("county", data["J"]):
        alpha = sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
        beta = sample("beta", dist.Normal(mu_beta, sigma_beta))
    county = data["county_idx"] - 1
    mean = alpha[county] + data["floor_measure"] * beta[county]
    sample("log_radon", dist.Normal(mean, sigma_y), obs=data["log_radon"])


def volatility(data):
    mu = sample("mu", dist.Normal(0, 5))
    phi = 2 * sample("persistence", dist.Beta(20, 1.5)) - 1
    sigma = sample("sigma", dist.HalfNormal(1))
    z = sample("z", dist.Normal().expand([data["T"]]).to_event(1))
    shocks = sigma * z.at[0].divide(jnp.sqrt(1 - phi**2))
    _, u = jax.lax.scan(lambda u, shock: (phi * u + shock,) * 2, 0.0, shocks)
    mean = sample("mean", dist.Normal(0, 10))
    sample("y", dist.Normal(mean, jnp.exp((mu + u) / 2)), obs=data["y"])


def lsat(data):
    counts = np.diff(np.asarray(data["culm"]), prepend=0)
    answers = np.repeat(np.asarray(data["response"]), counts, axis=0)
    alpha = sample("alpha", dist.Normal(0, 100).expand([data["T"]]).to_event(1))
    theta = sample("theta", dist.Normal().expand([data["N"]]).to_event(1))
    beta = sample("beta", dist.HalfNormal(100))
    sample("answer", dist.Bernoulli(logits=beta * theta[:, None] - alpha), obs=answers)


# Name: the model, and posteriordb's name for its data.
HIERARCHICAL = {
    "schools_centred": (schools_centred, "eight_schools"),
    "seeds": (seeds, "seeds_data"),
    "irt_2pl": (irt_2pl, "irt_2pl"),
    "radon_slopes": (radon_slopes, "radon_mn"),
    "volatility": (volatility, "garch"),
    "lsat": (lsat, "lsat_data"),
}
