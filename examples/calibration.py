"""200 regressions under one ``vmap``, and a plot of their calibration.

Each data set is simulated from the prior. If the posteriors are right, an interval that
holds 80% of the particles holds the true value in 80% of the data sets.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from blackjax_asvgd import adaptive_asvgd, from_model

NUM_SETS, NUM_ROWS, NUM_STEPS = 200, 50, 15
SCALES = np.geomspace(0.01, 100, 5)  # of the predictors
SHAPE, RATE = 3.0, 2.0  # of the noise variance's prior


def regression(x, y=None):
    sd = numpyro.sample("variance", dist.InverseGamma(SHAPE, RATE)) ** 0.5
    slopes = numpyro.sample("slopes", dist.Normal(0, sd / SCALES).to_event(1))
    numpyro.sample("y", dist.Normal(x @ slopes, sd), obs=y)


def simulate(seed):
    """Predictors, outcomes and true slopes, each with an axis of data sets."""
    rng = np.random.default_rng(seed)
    x = SCALES * rng.normal(1, 1, (NUM_SETS, NUM_ROWS, len(SCALES)))
    sd = np.sqrt(RATE / rng.gamma(SHAPE, size=(NUM_SETS, 1)))
    slopes = sd / SCALES * rng.normal(size=(NUM_SETS, len(SCALES)))
    y = np.einsum("snp,sp->sn", x, slopes) + sd * rng.normal(size=x.shape[:2])
    return x, y, slopes


def fit(key, x, y):
    """One data set's particles, in unconstrained space."""
    target = from_model(regression, (x, y))
    algorithm = adaptive_asvgd(target.logdensity_fn)
    state = algorithm.init(target.initial_position, key)
    state, _ = jax.lax.scan(
        lambda s, _: algorithm.step(key, s), state, length=NUM_STEPS
    )
    return state.particles


def main(path):
    x, y, truth = simulate(0)
    keys = jax.random.split(jax.random.key(0), NUM_SETS)
    slopes = np.asarray(jax.jit(jax.vmap(fit))(keys, x, y)["slopes"])

    # The level of the narrowest central interval that holds the true value.
    needed = np.abs(2 * np.mean(slopes < truth[:, None], axis=1) - 1)
    levels = np.linspace(0.025, 0.975, 20)
    coverage = np.mean(needed < levels[:, None, None], axis=1)
    print(f"The largest gap in coverage is {np.abs(coverage.T - levels).max():.3f}.")

    _, ax = plt.subplots(figsize=(5, 4.5), layout="constrained")
    band = np.divide(stats.binom.interval(0.99, NUM_SETS, levels), NUM_SETS)
    ax.fill_between(levels, *band, color="0.88", label="99% of exact samplers")
    ax.plot(levels, coverage, label=[f"predictor of scale {s:g}" for s in SCALES])
    ax.set(xlabel="level of the interval", ylabel="share that holds the true slope")
    ax.legend()
    plt.savefig(path, dpi=90)
    print("Saved", path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="calibration.png")
    main(parser.parse_args().picture)
