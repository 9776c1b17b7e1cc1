"""The Bayesian neural network against ``blackjax.svgd`` with Adam, on regression sets.

Both get the same start, batches and number of gradients. Step sizes are chosen by the
log-likelihood on rows held out of the training part of the first two splits.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import blackjax
import jax
import numpy as np
import optax
from blackjax.sgmcmc.gradients import grad_estimator
from tables import print_table

sys.path.insert(0, str(Path(__file__).parents[1]))
import neural_network as network


@partial(jax.jit, static_argnames="decay")
def fit_svgd(particles, batches, num_rows, step_size, decay=False):
    if decay:
        step_size = optax.cosine_decay_schedule(step_size, network.STEPS)
    gradient = grad_estimator(network.log_prior, network.log_likelihood, num_rows)
    svgd = blackjax.svgd(gradient, optax.adam(step_size))

    def step(state, batch):
        return svgd.step(state, minibatch=batch), None

    state = svgd.init(particles, {"length_scale": 1.0})
    state = blackjax.vi.svgd.update_median_heuristic(state)
    return jax.lax.scan(step, state, batches)[0].particles


METHODS = {
    "ASVGD, cosine decay": network.fit,
    "SVGD with Adam": fit_svgd,
    "SVGD with Adam, cosine decay": partial(fit_svgd, decay=True),
}
STEP_SIZES = [0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.128]


def split(rows, seed):
    shuffled = np.random.default_rng(seed).permutation(rows)
    return np.split(shuffled, [round(0.9 * len(rows))])


def measure(rows, fit, num_splits):
    def validate(size):
        parts = [split(split(rows, seed)[0], seed) for seed in range(2)]
        scores = [network.train_and_score(0, *part, size, fit)[1] for part in parts]
        return np.nan_to_num(np.mean(scores), nan=-np.inf)

    size = max(STEP_SIZES, key=validate)
    scores = [
        network.train_and_score(seed, *split(rows, seed), size, fit)
        for seed in range(num_splits)
    ]
    means, noise = np.mean(scores, 0), np.std(scores, 0, ddof=1) / np.sqrt(num_splits)
    rmse, density = (f"{m:.3f} ± {e:.3f}" for m, e in zip(means, noise, strict=True))
    return {"step size": size, "RMSE": rmse, "log-likelihood": density}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of .txt tables; the target is last")
    parser.add_argument("--splits", type=int, default=10)
    args = parser.parse_args()
    paths = sorted(args.folder.glob("*.txt"))
    if not paths:
        parser.error(f"{args.folder} has no .txt files of numbers.")
    rows = [
        {"set": path.stem, "method": name}
        | measure(np.loadtxt(path, encoding="utf-8-sig"), method, args.splits)
        for path in paths
        for name, method in METHODS.items()
    ]
    print_table("Test scores: mean and standard error over splits", rows)


if __name__ == "__main__":
    main()
