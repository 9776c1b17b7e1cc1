"""How many steps the polish needs for the same error, with and without momentum.

Both set out from the same cloud. The error is that of the means and the sds together.
"""

from unittest import mock

import jax
import numpy as np
from exact_targets import TARGETS
from tables import print_table

from blackjax_asvgd import sample_logdensity
from blackjax_asvgd._recipe.moves import fine_flow

NUM_STEPS, SEEDS = 40, range(3)
DIMENSIONS = 5, 100
GOAL = (
    1.25  # times the error that momentum has come to in the last quarter of the steps
)


def errors_by_step(target):
    squares, start = [], np.zeros_like(target.summary.mean)
    options = {"num_steps": NUM_STEPS, "record_every": 1, "progress_bar": False}
    for seed in SEEDS:
        (paths,) = sample_logdensity(
            seed, target.logdensity, start, **options
        ).paths.values()
        # The first step is from rest, and does not move the cloud.
        clouds = paths.transpose("iteration", ...).values[-NUM_STEPS:]
        clouds = clouds.reshape(NUM_STEPS, -1, len(start))
        squares.append([target.summary.squared_errors(x)[:2].sum() for x in clouds])
    return np.sqrt(np.mean(squares, axis=0))


def steps_to(errors, goal):
    last_miss = np.flatnonzero(errors > goal).max()
    return last_miss + 1 if last_miss + 1 < len(errors) else f"{len(errors)} or more"


def measure(name, dimension):
    target = TARGETS[name](dimension, np.random.default_rng(0))
    accelerated = errors_by_step(target)
    with mock.patch.object(fine_flow, "_best_beta", return_value=0.0):
        plain = errors_by_step(target)
    goal = GOAL * accelerated[-NUM_STEPS // 4 :].max()
    return {
        "goal, over the first error": goal / accelerated[0],
        "with momentum": steps_to(accelerated, goal),
        "without": steps_to(plain, goal),
    }


def main():
    jax.config.update("jax_enable_x64", True)
    rows = [
        {"target": name, "d": dimension, **measure(name, dimension)}
        for name in TARGETS
        for dimension in DIMENSIONS
    ]
    print_table("Steps until the error stays below the goal", rows)


if __name__ == "__main__":
    main()
