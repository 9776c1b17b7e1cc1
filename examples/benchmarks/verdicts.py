"""Is the verdict sharp? Runs on models with known answers, with fresh data each."""

import argparse
import warnings

import jax
import numpy as np
from known_answers import CASES
from tables import print_table

from blackjax_asvgd import ConvergenceWarning, sample

# In sds. The second shows a lost tail, through the sd of an indicator of it.
MAX_MEAN_ERROR, MAX_SD_ERROR = 0.2, 0.3


def errors(posterior, answers):
    """The worst errors of a mean and of an sd. Without a posterior, all is wrong."""
    gaps = [np.full(2, 0.0 if answers else np.inf)]
    for site, (mean, sd) in answers.items():
        draws = np.concatenate(posterior[site].values)
        found = draws.mean(axis=0) - mean, draws.std(axis=0) - sd
        gaps.append([np.max(np.abs(gap) / sd) for gap in found])
    return np.max(gaps, axis=0)


def measure(name, seed):
    model, answers = CASES[name](np.random.default_rng(seed))
    posterior = sample(seed, model, progress_bar=False, log_likelihood=False).posterior
    mean, sd = errors(posterior, answers)
    return {
        "mean": mean,
        "sd": sd,
        "close": bool(mean <= MAX_MEAN_ERROR and sd <= MAX_SD_ERROR),
        "gradients": posterior.attrs["gradient_evaluations"],
        "ok": posterior.attrs["verdict"] == "ok",
    }


def summarise(runs):
    passed = [run for run in runs if run["ok"]]
    warned = [run for run in runs if not run["ok"]]
    return {
        "ok, close": sum(run["close"] for run in passed),
        "ok, far off": sum(not run["close"] for run in passed),
        "warned, far off": sum(not run["close"] for run in warned),
        "warned, close": sum(run["close"] for run in warned),
        "mean, if ok": max((run["mean"] for run in passed), default=""),
        "sd, if ok": max((run["sd"] for run in passed), default=""),
        "gradients": max(run["gradients"] for run in runs),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(4))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ConvergenceWarning)
    found = {name: [measure(name, seed) for seed in args.seeds] for name in args.models}
    found["all"] = [run for runs in found.values() for run in runs]
    rows = [{"model": name, **summarise(runs)} for name, runs in found.items()]
    print_table(f"{len(found['all'])} runs; errors and gradients are the largest", rows)


if __name__ == "__main__":
    main()
