"""The figures behind docs/paper.md: the paper's experiments, as medians over seeds."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
from tables import print_table

from blackjax_asvgd import damping

sys.path.insert(0, str(Path(__file__).parents[1]))
from paper_targets import (
    COVARIANCE,
    EXPERIMENTS,
    METHODS,
    NO_RESTARTS,
    Truth,
    has_diverged,
    runner,
)

GOAL = 0.05  # an energy distance
CHECKED_STEPS = np.unique(np.geomspace(2, 1000, 40).round().astype(int))
STEP_SIZES = [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0]


def steps_to_goal(paths, truth):
    """The first checked step from which the error stays below the goal."""
    reached = np.inf
    for step in CHECKED_STEPS[::-1]:
        if not truth.energy_distance(paths[step]) < GOAL:
            break
        reached = step
    return reached


def describe(paths, truth):
    last = paths[-1]
    with np.errstate(all="ignore"):
        gaps = np.append(np.cov(last.T, bias=True) - COVARIANCE, last.mean(axis=0))
    return {
        **{f"energy {n}": truth.energy_distance(paths[n]) for n in (100, 300, 1000)},
        "KL": truth.kl_estimate(last),
        "left": np.nan if has_diverged(last) else np.mean(last[:, 0] < 0),
        "moved": np.mean(np.any(paths[1:] != paths[:-1], axis=-1)),
        "Gaussian moments": np.abs(gaps).max(),
        "steps": steps_to_goal(paths, truth),
    }


def best_step_size(run, experiment, truth, seeds):
    """Chosen on one further seed, from the paper's step size up, and then measured."""
    scores = {}
    for size in STEP_SIZES[STEP_SIZES.index(experiment.step_size) :]:
        paths = run(99, experiment.start(99), size)
        if has_diverged(paths[-1]):
            break
        scores[size] = steps_to_goal(paths, truth), truth.energy_distance(paths[-1])
    size = min(scores, key=scores.get)
    steps = [steps_to_goal(run(s, experiment.start(s), size), truth) for s in seeds]
    return {"best step size": size, "steps at best": np.median(steps)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--targets", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS
    )
    args = parser.parse_args()
    seeds = range(args.seeds)
    jax.config.update("jax_enable_x64", True)

    for name in args.targets:
        experiment = EXPERIMENTS[name]
        truth, rows = Truth(experiment.logdensity), []
        variants = {method: (experiment, method) for method in METHODS}
        if experiment.damping in (damping.restart(), NO_RESTARTS):
            changed = experiment._replace(damping=damping.restart(speed=False))
            variants["ASVGD, gradient restart"] = changed, "ASVGD"
        for label, (variant, method) in variants.items():
            run = runner(variant, method)
            found = [
                describe(run(seed, variant.start(seed), variant.step_size), truth)
                for seed in seeds
            ]
            row = {key: np.median([one[key] for one in found]) for key in found[0]}
            row["worst 1000"] = np.max([one["energy 1000"] for one in found])
            row["left range"] = "{:.2f} to {:.2f}".format(
                *np.quantile([one["left"] for one in found], [0, 1])
            )
            if experiment.matrix is None:
                del row["Gaussian moments"]
            if method in ("ASVGD", "SVGD"):
                row |= best_step_size(run, variant, truth, seeds)
            rows.append({"method": label, **row})
        print_table(name, rows)


if __name__ == "__main__":
    main()
