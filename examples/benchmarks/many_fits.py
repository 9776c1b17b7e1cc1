"""The regressions of examples/calibration.py under ``vmap``, beside BlackJAX's NUTS.

NUTS draws on until every fit is within the goal, or until its time is up.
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
# Steps of the warm-up, and whether the mass matrix is diagonal.
SETTINGS = (1000, True), (300, True), (300, False)
DRAWS_AT_A_TIME, MAX_SECONDS = 250, 100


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


def worst_error(sites, moments):
    draws, (mean, sd) = np.dstack([sites["slopes"], sites["variance"]]), moments
    gaps = draws.mean(axis=1) - mean, draws.std(axis=1) - sd
    return np.max(np.abs(gaps) / sd)


def warm_up(num_steps, is_diagonal, key, x, y):
    target = from_model(calibration.regression, (x, y))
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, target.logdensity_fn, is_diagonal
    )
    return tuple(adaptation.run(key, target.initial_position, num_steps)[0])


def draw(state, tuning, key, x, y):
    target = from_model(calibration.regression, (x, y))
    algorithm = blackjax.nuts(target.logdensity_fn, **tuning)
    return run_inference_algorithm(
        key, algorithm, DRAWS_AT_A_TIME, state, transform=lambda new, _: new.position
    )


class Timer:
    """It runs functions on all data sets at once, and adds up their seconds."""

    def __init__(self):
        self.seconds, self.compiling, self._compiled = 0.0, 0.0, {}

    def __call__(self, fn, *args):
        began = time.perf_counter()
        if fn not in self._compiled:
            self._compiled[fn] = jax.jit(jax.vmap(fn)).lower(*args).compile()
        middle = time.perf_counter()
        result = jax.block_until_ready(self._compiled[fn](*args))
        self.compiling += middle - began
        self.seconds += time.perf_counter() - middle
        return result

    def row(self, method, error):
        seconds = {"seconds": self.seconds, "compiling": self.compiling}
        return {"method": method, "error": error, **seconds}


def keys(seed):
    return jax.random.split(jax.random.key(seed), calibration.NUM_SETS)


def nuts(num_steps, is_diagonal, data, moments):
    timer, parts, error = Timer(), [], np.inf
    state, tuning = timer(partial(warm_up, num_steps, is_diagonal), keys(0), *data)
    while error > GOAL and (not parts or timer.seconds < MAX_SECONDS):
        state, sites = timer(draw, state, tuning, keys(1 + len(parts)), *data)
        parts.append(sites)
        error = worst_error(jax.tree.map(lambda *x: np.hstack(x), *parts), moments)
    kind = "diagonal" if is_diagonal else "dense"
    return timer.row(
        f"NUTS, {kind}, {num_steps} + {len(parts) * DRAWS_AT_A_TIME}", error
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    jax.config.update("jax_enable_x64", not parser.parse_args().float32)
    x, y, _ = calibration.simulate(0)
    moments, timer = exact_moments(x, y), Timer()
    sites = timer(calibration.fit, keys(0), x, y)
    rows = [timer.row("adaptive_asvgd", worst_error(sites, moments))]
    rows += [nuts(*setting, (x, y), moments) for setting in SETTINGS]
    rows = [row | {"seconds over ours": row["seconds"] / timer.seconds} for row in rows]
    print_table(f"{len(x)} fits; the error is the worst of any mean or sd", rows)


if __name__ == "__main__":
    main()
