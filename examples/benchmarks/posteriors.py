"""Ten posteriordb posteriors and radon as NumPyro models, with their references.

The models keep posteriordb's parameterisation: its bad scaling is part of the test.
"""

import json
import os
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from hierarchical import HIERARCHICAL
from numpyro.distributions import constraints


def flat(name, support=constraints.real, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def vector(name, distribution, size):
    return numpyro.sample(name, distribution.expand([size]).to_event(1))


def regress(predictors, outcome, sigma):
    design = jnp.column_stack([jnp.ones(len(outcome)), *predictors])
    beta = flat("beta", shape=(design.shape[1],))
    numpyro.sample("y", dist.Normal(design @ beta, sigma), obs=outcome)


def eight_schools(data):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    z = vector("z", dist.Normal(), data["J"])
    theta = numpyro.deterministic("theta", mu + tau * z)
    numpyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def kidiq(data):
    school, iq = data["mom_hs"], data["mom_iq"]
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    regress([school, iq, school * iq], data["kid_score"], sigma)


def earnings(data):
    regress([data["height"]], data["earn"], flat("sigma", constraints.positive))


def mesquite(data):
    sizes = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    predictors = [*(jnp.log(data[name]) for name in sizes), data["group"]]
    regress(predictors, jnp.log(data["weight"]), flat("sigma", constraints.positive))


def autoregression(data):
    order, y = data["K"], data["y"]
    alpha = numpyro.sample("alpha", dist.Normal(0, 10))
    beta = vector("beta", dist.Normal(0, 10), order)
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    lags = jnp.column_stack([y[order - k : -k] for k in range(1, order + 1)])
    numpyro.sample("y", dist.Normal(alpha + lags @ beta, sigma), obs=y[order:])


def garch(data):
    mu = flat("mu")
    alpha0 = flat("alpha0", constraints.positive)
    alpha1 = flat("alpha1", constraints.unit_interval)
    beta1 = numpyro.sample("beta1", dist.Uniform(0, 1 - alpha1))
    numpyro.factor("flat_beta1", jnp.log1p(-alpha1))

    def advance(variance, y):
        return alpha0 + alpha1 * (y - mu) ** 2 + beta1 * variance, variance

    _, variances = jax.lax.scan(advance, data["sigma1"] ** 2, data["y"])
    numpyro.sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=data["y"])


def poisson_gp(data):
    rho = numpyro.sample("rho", dist.Gamma(25, 4))
    alpha = numpyro.sample("alpha", dist.HalfNormal(2))
    z = vector("z", dist.Normal(), data["N"])
    distances = (data["x"][:, None] - data["x"]) ** 2
    covariance = alpha**2 * jnp.exp(-distances / (2 * rho**2))
    factor = jnp.linalg.cholesky(covariance + 1e-10 * jnp.eye(data["N"]))
    f = numpyro.deterministic("f", factor @ z)
    numpyro.sample("k", dist.Poisson(jnp.exp(f)), obs=data["k"])


def gaussian_mixture(data):
    mu = flat("mu", constraints.ordered_vector, (2,))
    numpyro.factor("mu_prior", dist.Normal(0, 2).log_prob(mu).sum())
    sigma = vector("sigma", dist.HalfNormal(2), 2)
    theta = numpyro.sample("theta", dist.Beta(5, 5))
    first, second = (dist.Normal(mu[k], sigma[k]).log_prob(data["y"]) for k in (0, 1))
    terms = jnp.logaddexp(jnp.log(theta) + first, jnp.log1p(-theta) + second)
    numpyro.factor("y", terms.sum())


def diamonds(data):
    design = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)
    b = vector("b", dist.Normal(), design.shape[1])
    intercept = numpyro.sample("Intercept", dist.StudentT(3, 8, 10))
    sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
    numpyro.sample("Y", dist.Normal(intercept + design @ b, sigma), obs=data["Y"])


def lotka_volterra(data):
    theta = flat("theta", constraints.positive, (4,))
    prior = dist.Normal(jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05] * 2))
    numpyro.factor("theta_prior", prior.log_prob(theta).sum())
    sigma = vector("sigma", dist.LogNormal(-1, 1), 2)
    z_init = vector("z_init", dist.LogNormal(np.log(10), 1), 2)

    def slope(logs):
        prey, predators = jnp.exp(logs)
        return jnp.array([theta[0] - theta[1] * predators, theta[3] * prey - theta[2]])

    def runge_kutta(logs, _, h=0.25):
        k1 = slope(logs)
        k2 = slope(logs + h / 2 * k1)
        k3 = slope(logs + h / 2 * k2)
        k4 = slope(logs + h * k3)
        return logs + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), logs

    # The observations are yearly, from year 1.
    _, path = jax.lax.scan(runge_kutta, jnp.log(z_init), length=4 * data["N"] + 1)
    counts = jnp.vstack([data["y_init"], data["y"]])
    numpyro.sample("y", dist.LogNormal(path[::4], sigma), obs=counts)


def radon(data):
    sigma_alpha = numpyro.sample("sigma_alpha", dist.HalfNormal(1))
    sigma_y = numpyro.sample("sigma_y", dist.HalfNormal(1))
    mu_alpha = numpyro.sample("mu_alpha", dist.Normal(0, 10))
    beta = vector("beta", dist.Normal(0, 10), 2)
    z = vector("z", dist.Normal(), data["J"])
    alpha = numpyro.deterministic("alpha", mu_alpha + sigma_alpha * z)
    mean = alpha[data["county_idx"] - 1]
    mean += beta[0] * data["log_uppm"] + beta[1] * data["floor_measure"]
    numpyro.sample("y", dist.Normal(mean, sigma_y), obs=data["log_radon"])


# Short name: the model, and posteriordb's names for its data and its model.
POSTERIORS = {
    "eight_schools": (eight_schools, "eight_schools", "eight_schools_noncentered"),
    "kidiq": (kidiq, "kidiq", "kidscore_interaction"),
    "earnings": (earnings, "earnings", "earn_height"),
    "mesquite": (mesquite, "mesquite", "logmesquite"),
    "arK": (autoregression, "arK", "arK"),
    "garch": (garch, "garch", "garch11"),
    "gp_pois_regr": (poisson_gp, "gp_pois_regr", "gp_pois_regr"),
    "gauss_mix": (gaussian_mixture, "low_dim_gauss_mix", "low_dim_gauss_mix"),
    "diamonds": (diamonds, "diamonds", "diamonds"),
    "lotka_volterra": (lotka_volterra, "hudson_lynx_hare", "lotka_volterra"),
}
# Name: the one of those whose draws serve for it.
WITH_DRAWS = {name: name for name in POSTERIORS} | {"schools_centred": "eight_schools"}
OTHERS = {**HIERARCHICAL, "radon": (radon, "radon_mn")}


def read_zipped_json(path):
    if not path.is_file():
        raise SystemExit(
            f"{path} is missing. Pass the top folder of a clone of posteriordb."
        )
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


def load_model(name, posteriordb):
    """The model and its data."""
    model, data_name, *_ = {**POSTERIORS, **OTHERS}[name]
    folder = Path(posteriordb) / "posterior_database" / "data" / "data"
    data = read_zipped_json(folder / f"{data_name}.json.zip")
    return model, {
        key: jnp.asarray(np.array(value)) if np.ndim(value) else value
        for key, value in data.items()
    }


def load(name, posteriordb):
    """The model, its data, and a summary of reference draws for each number."""
    model, data = load_model(name, posteriordb)
    if (twin := WITH_DRAWS.get(name)) is not None:
        folder = Path(posteriordb) / "posterior_database" / "reference_posteriors"
        file = "{1}-{2}.json.zip".format(*POSTERIORS[twin])
        chains = read_zipped_json(folder / "draws" / "draws" / file)
        return model, data, {k: summarise([c[k] for c in chains]) for k in chains[0]}
    stored = stored_reference(name, posteriordb)
    return model, data, by_element(stored["sites"]) if "sites" in stored else stored


def has_reference(name, posteriordb):
    return name in WITH_DRAWS or _reference_file(name, posteriordb).is_file()


def stored_reference(name, posteriordb):
    if not has_reference(name, posteriordb):
        raise SystemExit(
            f"posteriordb has no draws for {name}. Make its reference first, with "
            f"`python references.py {posteriordb} --posteriors {name}`."
        )
    return json.loads(_reference_file(name, posteriordb).read_bytes())


def cached_reference(name):
    """Where references.py keeps it."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "blackjax_asvgd" / "references" / f"{name}.json"


def _reference_file(name, posteriordb):
    """One of your own, beside the clone, goes before the cache."""
    beside, name = Path(posteriordb).resolve().parent, name.removeprefix("centred_")
    files = f"references/{name}", f"references/field_{name}", f"{name}_reference"
    own = (beside / f"{file}.json" for file in files)
    return next(filter(Path.is_file, own), cached_reference(name))


def by_element(sites):
    """From a summary for each site to one for each number, named as Stan names it."""
    reference = {}
    for site, summary in sites.items():
        if np.ndim(summary["mean"]) == 0:
            reference[site] = summary
        else:
            for i in range(len(summary["mean"])):
                reference[f"{site}[{i + 1}]"] = {k: v[i] for k, v in summary.items()}
    return reference


def as_columns(sites):
    """Chains x draws x the numbers that vary, as not all of a Cholesky factor do."""
    chains = np.dstack([np.reshape(x, (*x.shape[:2], -1)) for x in sites.values()])
    return chains[..., np.ptp(chains, axis=(0, 1)) > 0]


def summarise(draws, axis=None):
    draws = np.asarray(draws, float)
    low, high = np.quantile(draws, [0.05, 0.95], axis=axis)
    return {"mean": draws.mean(axis), "sd": draws.std(axis), "q05": low, "q95": high}


def errors(draws, reference):
    """The worst mean, sd and tail errors, in reference sds.

    ``draws[site]`` has the axes of chains and draws first, and then at most one more.
    """
    gaps = []
    for label, truth in reference.items():
        site, _, index = label.rstrip("]").partition("[")
        values = np.asarray(draws[site])
        found = summarise(values[..., int(index) - 1] if index else values)
        gaps.append([abs(found[key] - truth[key]) / truth["sd"] for key in found])
    mean, sd, *tails = np.max(gaps, axis=0)
    return np.array([mean, sd, max(tails)])
