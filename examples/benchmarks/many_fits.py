"""The regressions of examples/calibration.py under ``vmap``, beside BlackJAX's NUTS.

NUTS gets the cheapest warm-up and number of draws that put every fit within the goal.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import blackjax
import jax
import numpy as np
from blackjax.util import run_inference_algorithm
from scipy import special
from tables import print_table

from blackjax_asvgd import from_model

sys.path.insert(0, str(Path(__file__).parents[1]))
import calibration

GOAL = 0.1
WARM_UPS, DRAWS = (150, 300, 1000), range(500, 6001, 500)


def exact_moments(x, y):
    """Of the slopes and the log of the variance, whose prior is conjugate."""
    covariance = np.linalg.inv(x.mT @ x + np.diag(calibration.SCALES**2))
    pull = np.einsum("snp,sn->sp", x, y)
    mean = np.einsum("spq,sq->sp", covariance, pull)
    shape = calibration.SHAPE + y.shape[1] / 2
    rate = calibration.RATE + (np.sum(y**2, axis=1) - np.sum(mean * pull, axis=1)) / 2
    variances = np.einsum("s,spp->sp", rate / (shape - 1), covariance)
    return (
        np.column_stack([mean, np.log(rate) - special.digamma(shape)]),
        np.sqrt(np.column_stack([variances, special.polygamma(1, shape + 0 * rate)])),
    )


def worst_error(sites, moments, count=None):
    draws, (mean, sd) = np.dstack([sites["slopes"], sites["variance"]]), moments
    gaps = draws[:, :count].mean(axis=1) - mean, draws[:, :count].std(axis=1) - sd
    return np.max(np.abs(gaps) / sd)


def nuts(num_warm_up, num_draws, key, x, y):
    target = from_model(calibration.regression, (x, y))
    first, second = jax.random.split(key)
    warm_up = blackjax.window_adaptation(blackjax.nuts, target.logdensity_fn)
    (state, tuning), _ = warm_up.run(first, target.initial_position, num_warm_up)
    algorithm = blackjax.nuts(target.logdensity_fn, **tuning)
    return run_inference_algorithm(
        second, algorithm, num_draws, state, transform=lambda state, _: state.position
    )[1]


def timed(fit, *args):
    began = time.perf_counter()
    compiled = jax.jit(jax.vmap(fit)).lower(*args).compile()
    middle = time.perf_counter()
    sites = jax.device_get(compiled(*args))
    return sites, {"compiling": middle - began, "seconds": time.perf_counter() - middle}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    jax.config.update("jax_enable_x64", not parser.parse_args().float32)
    x, y, _ = calibration.simulate(0)
    args = jax.random.split(jax.random.key(0), len(x)), x, y
    moments = exact_moments(x, y)

    sites, ours = timed(calibration.fit, *args)
    rows = [{"method": "adaptive_asvgd", "error": worst_error(sites, moments), **ours}]
    for warm_up in WARM_UPS:
        sites, _ = timed(partial(nuts, warm_up, DRAWS[-1]), *args)
        enough = (n for n in DRAWS if worst_error(sites, moments, n) <= GOAL)
        count = next(enough, DRAWS[-1])
        sites, theirs = timed(partial(nuts, warm_up, count), *args)
        rows.append(
            {"method": f"NUTS, {warm_up} + {count}"}
            | {"error": worst_error(sites, moments), **theirs}
            | {"seconds over ours": theirs["seconds"] / ours["seconds"]}
        )
    print_table(f"{len(x)} fits; the error is the worst of any mean or sd", rows)


if __name__ == "__main__":
    main()
