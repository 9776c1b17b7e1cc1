"""A hierarchy with a site for each group, written as a Python loop, beside NUTS.

Tracing and compiling are nearly all of the time. Each method gets a fresh process.
"""

import argparse
import json
import time

import accuracy
import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from tables import in_fresh_process, print_table

NUM_GROUPS, ROWS_PER_GROUP = 200, 5


def model(groups):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(2))
    for number, y in enumerate(groups):
        theta = sample(f"theta_{number}", dist.Normal(mu, tau))
        sample(f"y_{number}", dist.Normal(theta), obs=y)


def measure(method):
    rng, fit = np.random.default_rng(0), accuracy.METHODS[method]()
    groups = rng.normal(
        rng.normal(1, 1, (NUM_GROUPS, 1)), 1, (NUM_GROUPS, ROWS_PER_GROUP)
    )
    began = time.perf_counter()
    draws, gradients, _, warning = fit(0, model, groups)
    return {
        "method": method,
        "mean of tau": float(np.mean(draws["tau"])),
        "gradients": int(gradients),
        "seconds": time.perf_counter() - began,
        "warning": warning,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    jax.config.update("jax_enable_x64", True)
    if method := parser.parse_args().child:
        return print(json.dumps(measure(method)))
    rows = [
        in_fresh_process(__file__, "--child", "ours"),
        in_fresh_process(__file__, "--child", "nuts", JAX_NUM_CPU_DEVICES="4"),
    ]
    print_table(f"{NUM_GROUPS} groups of {ROWS_PER_GROUP} rows", rows)


if __name__ == "__main__":
    main()
