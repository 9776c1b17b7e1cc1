"""``resample`` under ``vmap``: is a fit that it calls ``ok`` right?

On the regressions of examples/calibration.py, and on small negative binomial data sets,
whose dispersion has a long tail. Those have exact answers by quadrature.
"""

import argparse
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from many_fits import Timer, calibration, exact_moments, keys
from scipy import special, stats
from tables import print_table

from blackjax_asvgd import adaptive_asvgd, from_model, resample

FAR_OFF, NUM_STEPS = 0.2, 30
PRIORS = {
    "Exponential(1)": dist.Exponential(1.0),
    "Gamma(2, 0.1)": dist.Gamma(2.0, 0.1),
    "HalfCauchy(5)": dist.HalfCauchy(5.0),
    "Gamma(0.01, 0.01)": dist.Gamma(0.01, 0.01),
}


def counts(prior, y):
    log_mean = numpyro.sample("log_mean", dist.Normal(0, 3))
    shape = numpyro.sample("shape", prior)
    numpyro.sample("y", dist.NegativeBinomial2(jax.numpy.exp(log_mean), shape), obs=y)


def simulate_counts(seed, size):
    rng, column = np.random.default_rng(seed), (calibration.NUM_SETS, 1)
    mean, shape = rng.lognormal(1, 1, column), rng.lognormal(0.5, 1, column)
    return rng.negative_binomial(shape, shape / (shape + mean), (len(mean), size))


def by_quadrature(prior, y):
    """Means and sds of the logs of the mean and of the shape, and the log evidence."""
    axes = np.linspace(-14, 14, 701), np.linspace(-16, 16, 161)
    grid = np.stack(np.meshgrid(*axes)).reshape(2, -1)
    mean, shape = np.exp(grid)
    log_prior = stats.norm.logpdf(grid[0], 0, 3) + grid[1] + prior.log_prob(shape)
    values, rows = np.unique(y, return_inverse=True)
    table = stats.nbinom.logpmf(values[:, None], shape, shape / (shape + mean))
    joint = np.eye(len(values))[rows].sum(axis=1) @ table + np.asarray(log_prior)
    weights, cell = special.softmax(joint, axis=1), np.prod([a[1] - a[0] for a in axes])
    first, second = weights @ grid.T, weights @ grid.T**2
    log_evidence = special.logsumexp(joint, axis=1, b=cell)
    return first, np.sqrt(second - first**2), log_evidence


def fit(model, key, *data):
    target = from_model(model, data)
    algorithm = adaptive_asvgd(target.logdensity_fn)
    state = algorithm.init(target.initial_position, key)
    step = lambda state, _: algorithm.step(key, state)  # noqa: E731
    return jax.lax.scan(step, state, length=NUM_STEPS)[0].particles


def check(model, key, particles, *data):
    return resample(key, from_model(model, data).logdensity_fn, particles)


def errors(sites, mean, sd):
    """For each fit, the worst of any unconstrained mean or sd."""
    draws = np.dstack(jax.tree.leaves(sites))
    gaps = np.abs([draws.mean(axis=1) - mean, draws.std(axis=1) - sd]) / sd
    return gaps.max(axis=(0, 2))


def measure(model, data, seed, mean, sd, log_evidence=None):
    fitting, checking = Timer(), Timer()
    particles = fitting(partial(fit, model), keys(seed), *data)
    draws, info = checking(partial(check, model), keys(seed + 1), particles, *data)
    ok, found = np.asarray(info.ok), errors(draws, mean, sd)
    row = {"ok": ok.sum(), "ok, far off": np.sum(ok & (found > FAR_OFF))}
    row["not ok, far off"] = np.sum(~ok & (found > FAR_OFF))
    row["draws, if ok"] = found[ok].max(initial=0)
    row["particles, if ok"] = errors(particles, mean, sd)[ok].max(initial=0)
    if log_evidence is not None:
        row["log evidence, if ok"] = np.abs(info.log_evidence - log_evidence)[ok].max(
            initial=0
        )
    return row | {"seconds to fit": fitting.seconds, "to resample": checking.seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--counts", type=int, default=10, help="in each data set")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    x, y, _ = calibration.simulate(args.seed)
    found = measure(calibration.regression, (x, y), args.seed, *exact_moments(x, y))
    rows, y = [{"model": "regression"} | found], simulate_counts(args.seed, args.counts)
    for name, prior in PRIORS.items():
        exact = by_quadrature(prior, y)
        found = measure(partial(counts, prior), (y,), args.seed, *exact)
        rows.append({"model": f"counts, shape ~ {name}"} | found)
    print_table(f"{len(y)} fits of each; errors are the worst, in sds", rows)


if __name__ == "__main__":
    main()
