"""Milliseconds a step in float32 on a standard normal, beside BlackJAX and NumPyro.

Steps are timed both as compiled calls of their own and ten to a call, in a compiled
loop. The contenders take turns, and each figure is the median of its turns, so that a
busy machine slows all of them alike.
"""

import argparse
import json
import resource
import sys
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.contrib.einstein import SVGD, RBFKernel
from tables import in_fresh_process, print_table

from blackjax_asvgd import asvgd, kernels

SIZES = [(500, 2), (500, 50), (2000, 10), (100, 1000)]
# Of N x N x d products in a step: K, the start of the solve, phi, and four for Q. Each
# iteration of the solve is one more, so the share of the machine's rate is a floor.
PRODUCTS = 7


def logdensity(x):
    return -x @ x / 2


def cloud(size, dimension):
    return jnp.asarray(np.random.default_rng(0).normal(1, 1, (size, dimension)))


def ours(x, bandwidth=None):
    algorithm = asvgd(logdensity, kernel=kernels.gaussian(bandwidth))
    return lambda state: algorithm.step(None, state)[0], algorithm.init(x)


def blackjax_svgd(x, **options):
    algorithm = blackjax.svgd(jax.grad(logdensity), optax.sgd(0.1), **options)
    return algorithm.step, algorithm.init(x, {"length_scale": jnp.float32(2)})


def numpyro_svgd(x):
    def model():
        numpyro.sample("x", dist.Normal().expand(x.shape[1:]).to_event(1))

    svgd = SVGD(model, numpyro.optim.SGD(0.1), RBFKernel(), num_stein_particles=len(x))
    return lambda state: svgd.update(state)[0], svgd.init(jax.random.key(0))


def repeated(step, count):
    if count == 1:
        return jax.jit(step)
    return jax.jit(
        lambda state: jax.lax.fori_loop(0, count, lambda _, s: step(s), state)
    )


def race(contenders, per_call=1, turns=9, seconds=0.2):
    steps = {name: repeated(step, per_call) for name, (step, _) in contenders.items()}
    states = {name: state for name, (_, state) in contenders.items()}
    times = {name: [] for name in contenders}
    for _ in range(turns + 2):
        for name, step in steps.items():
            began, count = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - began) < seconds:
                states[name] = jax.block_until_ready(step(states[name]))
                count += per_call
            times[name].append(1000 * elapsed / count)
    # The first turns compile, and bring the cloud into motion.
    return {name: float(np.median(values[2:])) for name, values in times.items()}


def compare(size, dimension, per_call):
    x, square = cloud(size, dimension), jnp.full((1024, 1024), 1 / 1024)
    contenders = {
        "ours": ours(x),
        "blackjax": blackjax_svgd(x),
        "ours, fixed": ours(x, 1.0),
        "blackjax, fixed": blackjax_svgd(x, update_kernel_parameters=lambda s: s),
        "product": (lambda matrix: matrix @ square, square),
    }
    if per_call == 1:
        contenders["numpyro"] = numpyro_svgd(x)
    ms = race(contenders, per_call, turns=9 if per_call == 1 else 5)
    peak = 1024**3 / ms.pop("product")
    return {
        "N, d": f"{size}, {dimension}",
        **ms,
        "ratio": ms["blackjax"] / ms["ours"],
        "ratio, fixed": ms["blackjax, fixed"] / ms["ours, fixed"],
        "share of rate": f"{PRODUCTS * size**2 * dimension / ms['ours'] / peak:.0%}",
    }


def scaling():
    ms = race({size: ours(cloud(size, 10)) for size in (2000, 20_000)}, 1, 5, 1.0)
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "ms at 2,000": ms[2000],
        "ms at 20,000": ms[20_000],
        "exponent": np.log10(ms[20_000] / ms[2000]),
        "peak GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    if parser.parse_args().child:
        return print(json.dumps(scaling()))
    # First, because a child process inherits its parent's peak memory.
    print_table(
        "Large clouds in 10 dimensions", [in_fresh_process(__file__, "--child")]
    )
    for per_call in (1, 10):
        rows = [compare(*size, per_call) for size in SIZES]
        print_table(f"Milliseconds a step, {per_call} to a call", rows)


if __name__ == "__main__":
    main()
