"""How time and memory grow with crossed factors, slopes and an autoregression.

Each size runs in a fresh process, after a small fit that loads the libraries. Memory is
what the peak grew by since then.
"""

import argparse
import json
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from large_posteriors import centred, non_centred, slopes
from scipy.signal import lfilter
from tables import in_fresh_process, peak_bytes, print_table

from blackjax_asvgd import sample

ROWS_PER_GROUP = 10


def crossed(rng, num_groups):
    rows = np.arange(ROWS_PER_GROUP * num_groups)
    first, second = (rng.permutation(rows % (n * num_groups // 4)) for n in (3, 1))
    y = rng.normal(1 + sum(rng.normal(0, 0.5, i.max() + 1)[i] for i in (first, second)))

    def mean():
        of_the_first = centred("first", dist.HalfNormal(1), first)
        return of_the_first + non_centred("second", dist.HalfNormal(1), second)

    return mean, y


def correlated_slopes(rng, num_groups):
    x = rng.normal(size=(ROWS_PER_GROUP, num_groups))
    a, b = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.25]], num_groups).T

    def mean():
        a, b = slopes(num_groups, 2, 1, is_centred=False).T
        return a + b * x

    return mean, rng.normal(1 + a + b * x)


def autoregression(rng, length):
    def mean():
        phi = numpyro.sample("phi", dist.Uniform(-1, 1))
        shocks = non_centred("shocks", dist.HalfNormal(1), np.arange(length))
        return jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, 0.0, shocks)[1]

    return mean, rng.normal(1 + lfilter([1], [1, -0.9], rng.normal(size=length)))


MODELS = {each.__name__: each for each in (crossed, correlated_slopes, autoregression)}


def fit(name, num_groups):
    mean, y = MODELS[name](np.random.default_rng(0), num_groups)

    def model():
        intercept = numpyro.sample("intercept", dist.Normal(0, 3))
        noise = numpyro.sample("noise", dist.HalfNormal(1))
        numpyro.sample("y", dist.Normal(intercept + mean(), noise), obs=y)

    return sample(0, model, progress_bar=False, log_likelihood=False).posterior


def measure(name, num_groups):
    fit(name, 20)
    before, began = peak_bytes(), time.perf_counter()
    posterior = fit(name, num_groups)
    seconds, gradients = time.perf_counter() - began, posterior.gradient_evaluations
    return {
        "model": name,
        "groups or steps": num_groups,
        "verdict": posterior.verdict,
        "gradients": gradients,
        "seconds": seconds,
        "microseconds a gradient": 1e6 * seconds / gradients,
        "GiB": (peak_bytes() - before) / 2**30,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--groups", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.child:
        return print(json.dumps(measure(*args.models, *args.groups)))
    rows = [
        in_fresh_process(__file__, "--child", "--models", name, "--groups", count)
        for name in args.models
        for count in args.groups
    ]
    print_table(f"With {ROWS_PER_GROUP} rows for each group", rows)


if __name__ == "__main__":
    main()
