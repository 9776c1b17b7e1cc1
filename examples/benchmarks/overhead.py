"""A run's CPU time for each gradient, over that of the model's own gradient.

The model's own is NumPyro's log density and gradient, one after another in a compiled
loop. The run has `reparameterize=False`, and follows a like one that has compiled all
that it needs. CPU time is that of all threads, in the median of three turns each.
"""

import argparse
import time
import warnings

import jax
import numpy as np
import posteriors
from jax.flatten_util import ravel_pytree
from large_posteriors import LARGE
from numpyro.infer.util import initialize_model
from tables import print_table

from blackjax_asvgd import ConvergenceWarning, sample

LOOP_LENGTH, REPEATS, ROUNDS = 1000, 5, 3


def cpu_seconds(fn):
    began = time.process_time()
    result = fn()
    return time.process_time() - began, result


def own_seconds(model, data):
    info = initialize_model(jax.random.key(0), model, model_args=(data,))
    point, unravel = ravel_pytree(info.param_info.z)
    both = jax.value_and_grad(lambda z: info.potential_fn(unravel(z)))

    def step(z, _):
        value, gradient = both(z)
        return z - 1e-12 * gradient, value

    loop = jax.jit(lambda z: jax.lax.scan(step, z, length=LOOP_LENGTH))
    times = [
        cpu_seconds(lambda: jax.block_until_ready(loop(point)))[0]
        for _ in range(1 + REPEATS)
    ]
    return np.median(times[1:]) / LOOP_LENGTH


def measure(name, folder):
    if name in LARGE:
        model, data = LARGE[name][0], LARGE[name][1](folder)
    else:
        model, data = posteriors.load_model(name, folder)

    def fit():
        options = {"progress_bar": False, "log_likelihood": False}
        return sample(0, model, (data,), reparameterize=False, **options).posterior

    fit()
    runs, owns = [], []
    for _ in range(ROUNDS):
        seconds, posterior = cpu_seconds(fit)
        runs.append(seconds / posterior.gradient_evaluations)
        owns.append(own_seconds(model, data))
    ours, own = np.median(runs), np.median(owns)
    return {
        "posterior": name,
        "gradients": posterior.gradient_evaluations,
        "the model's own": 1e6 * own,
        "the run's": 1e6 * ours,
        "ratio": ours / own,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument(
        "--posteriors",
        nargs="+",
        choices=[*LARGE, *posteriors.HIERARCHICAL, *posteriors.POSTERIORS],
        default=["radon_all", "sp500", "lsat"],
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ConvergenceWarning)
    rows = [measure(name, args.posteriordb) for name in args.posteriors]
    print_table("Microseconds of CPU time for a gradient", rows)


if __name__ == "__main__":
    main()
