"""How time and memory grow with a model of two crossed factors.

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
from large_posteriors import centred, non_centred
from tables import in_fresh_process, peak_bytes, print_table

from blackjax_asvgd import sample

ROWS_PER_GROUP = 10


def model(first, second, y):
    mean = numpyro.sample("intercept", dist.Normal(0, 3))
    mean += centred("first", dist.HalfNormal(1), first)
    mean += non_centred("second", dist.HalfNormal(1), second)
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(mean, noise), obs=y)


def fit(num_groups):
    rng, rows = np.random.default_rng(0), np.arange(ROWS_PER_GROUP * num_groups)
    sizes = 3 * num_groups // 4, num_groups // 4
    indices = [rng.permutation(rows % size) for size in sizes]
    effects = [rng.normal(0, 0.5, index.max() + 1)[index] for index in indices]
    data = *indices, rng.normal(1 + sum(effects))
    return sample(0, model, data, progress_bar=False, log_likelihood=False).posterior


def measure(num_groups):
    fit(20)
    before, began = peak_bytes(), time.perf_counter()
    posterior = fit(num_groups)
    seconds, gradients = time.perf_counter() - began, posterior.gradient_evaluations
    cloud = 8 * posterior.sizes["chain"] * posterior.sizes["draw"] * num_groups
    return {
        "groups": num_groups,
        "verdict": posterior.verdict,
        "gradients": gradients,
        "seconds": seconds,
        "microseconds a gradient": 1e6 * seconds / gradients,
        "GiB": (peak_bytes() - before) / 2**30,
        "copies of the cloud": (peak_bytes() - before) / cloud,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.child:
        return print(json.dumps(measure(*args.groups)))
    rows = [in_fresh_process(__file__, "--child", "--groups", n) for n in args.groups]
    print_table(f"With {ROWS_PER_GROUP} rows for each group", rows)


if __name__ == "__main__":
    main()
