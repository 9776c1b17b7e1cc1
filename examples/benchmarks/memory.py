"""Peak memory in many dimensions, for counts with a normal effect each.

Each size runs in a fresh process, with no options. A copy of the cloud is all draws in
float64. The copies are those that the peak grew by, after a small fit that loads the
libraries.
"""

import argparse
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from tables import in_fresh_process, peak_bytes, print_table

from blackjax_asvgd import sample


def model(counts):
    scale = numpyro.sample("scale", dist.HalfNormal(1))
    with numpyro.plate("row", len(counts)):
        effect = numpyro.sample("effect", dist.Normal(0, scale))
        numpyro.sample("count", dist.Poisson(10 * jnp.exp(effect)), obs=counts)


def fit(dimension):
    rng = np.random.default_rng(0)
    counts = rng.poisson(10 * np.exp(rng.normal(0, 0.5, dimension - 1)))
    return sample(0, model, (counts,), progress_bar=False).posterior


def measure(dimension):
    fit(20)
    before, began = peak_bytes(), time.perf_counter()
    posterior = fit(dimension)
    cloud = 8 * posterior.sizes["chain"] * posterior.sizes["draw"] * dimension
    return {
        "d": dimension,
        "verdict": posterior.verdict,
        "gradients": posterior.gradient_evaluations,
        "seconds": time.perf_counter() - began,
        "copies of the cloud": (peak_bytes() - before) / cloud,
        "GiB in all": peak_bytes() / 2**30,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.child:
        return print(json.dumps(measure(*args.dimensions)))
    options = "--child", "--dimensions"
    rows = [in_fresh_process(__file__, *options, d) for d in args.dimensions]
    print_table("Peak memory", rows)


if __name__ == "__main__":
    main()
