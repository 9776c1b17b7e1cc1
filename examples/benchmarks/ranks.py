"""Simulation-based calibration (Talts and others, 2018) of hierarchical scales.

Each data set is simulated from the prior. If the posteriors are right, the share of the
draws that lie below the true value is uniform.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, handlers, sample
from posteriors import vector
from scipy import interpolate, stats
from tables import print_table

import blackjax_asvgd

ROWS, COLUMNS = np.divmod(np.arange(120), 8)
BASIS = interpolate.BSpline.design_matrix(
    np.linspace(0, 1, 60), np.arange(-3, 16) / 12, 3
).toarray()


def crossed(y=None):
    """One factor is centred, and the other is not."""
    first, second = (sample(f"scale_{n}", dist.HalfNormal(1)) for n in ("a", "b"))
    a, z = vector("a", dist.Normal(0, first), 15), vector("z", dist.Normal(), 8)
    log_rate = sample("intercept", dist.Normal(1, 1)) + a[ROWS] + second * z[COLUMNS]
    sample("y", dist.Poisson(jnp.exp(log_rate)), obs=y)


def spline(y=None):
    steps = sample("scale_steps", dist.HalfNormal(1)) * vector("z", dist.Normal(), 15)
    mean = sample("intercept", dist.Normal(0, 5)) + BASIS @ jnp.cumsum(steps)
    sample("y", dist.Normal(mean, sample("scale_noise", dist.LogNormal(-1, 1))), obs=y)


def random_walk(y=None):
    step = sample("scale_steps", dist.HalfNormal(0.3))
    level = sample("level", dist.GaussianRandomWalk(step, 100))
    sample(
        "y", dist.Normal(level, sample("scale_noise", dist.LogNormal(0, 0.5))), obs=y
    )


def correlated_slopes(y=None):
    sds = jnp.stack([sample(f"scale_{n}", dist.HalfNormal(1)) for n in ("a", "b")])
    root = sample("root", dist.LKJCholesky(2, 2))
    deterministic("correlation", root[1, 0])
    prior = dist.MultivariateNormal(
        vector("beta", dist.Normal(), 2), scale_tril=sds[:, None] * root
    )
    a, b = vector("effects", prior, 15)[ROWS].T
    noise = sample("scale_noise", dist.LogNormal(-0.5, 0.5))
    sample("y", dist.Normal(a + b * (COLUMNS - 3.5) / 3.5, noise), obs=y)


def autoregression(y=None):
    phi = sample("persistence", dist.Uniform(-1, 1))
    shocks = sample("scale_steps", dist.HalfNormal(1)) * vector("z", dist.Normal(), 100)
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    _, x = jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, 0.0, shocks)
    noise = sample("scale_noise", dist.LogNormal(-0.5, 0.5))
    sample("y", dist.Normal(sample("mean", dist.Normal()) + x, noise), obs=y)


MODELS = {
    model.__name__: model
    for model in (crossed, spline, random_walk, correlated_slopes, autoregression)
}


def measure(model, num_sets):
    ranks, runs = {}, []
    for seed in range(num_sets):
        truth = handlers.trace(handlers.seed(model, seed)).get_trace()
        options = {"progress_bar": False, "log_likelihood": False}
        idata = blackjax_asvgd.sample(seed, model, (truth["y"]["value"],), **options)
        runs.append(idata.posterior.attrs)
        for site in truth:
            if site.startswith(("scale", "correlation", "persistence")):
                is_below = idata.posterior[site].values < truth[site]["value"]
                ranks.setdefault(site, []).append(is_below.mean())
    chances = [stats.kstest(each, "uniform").pvalue for each in ranks.values()]
    return {
        "p-values of uniform ranks": ", ".join(f"{p:.2f}" for p in chances),
        "warned": sum(run["verdict"] != "ok" for run in runs),
        "gradients, median": np.median([run["gradient_evaluations"] for run in runs]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--sets", type=int, default=100)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", blackjax_asvgd.ConvergenceWarning)
    rows = [{"model": n, **measure(MODELS[n], args.sets)} for n in args.models]
    print_table(
        f"{args.sets} data sets each; the test is Kolmogorov and Smirnov's", rows
    )


if __name__ == "__main__":
    main()
