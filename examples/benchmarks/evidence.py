"""The log evidence against exact values, and against its own standard error."""

import argparse
from functools import partial

import jax
import multimodal
import numpy as np
import posteriors
from tables import print_table

from blackjax_asvgd import sample

NAMES = ["conjugate_regression", "centred_schools", "simplex"]
NAMES += ["two_gaussians_16", "squared_location"]


def measure(case, seed):
    options = {"progress_bar": False, "log_likelihood": False, "log_evidence": True}
    attrs = sample(seed, case.model, **options).posterior.attrs
    error = abs(attrs["log_evidence"] - case.log_evidence)
    return error, attrs["log_evidence_se"], attrs["gradient_evaluations"]


def summarise(name, runs):
    errors, stated, gradients = np.transpose(runs)
    return {
        "model": name,
        "runs": len(runs),
        "worst error": errors.max(),
        "median stated error": np.median(stated),
        "within 2.5 stated": np.sum(errors < 2.5 * stated),
        "gradients": gradients.max(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", nargs="?", help="a clone, to add radon_slopes")
    parser.add_argument("--seeds", type=int, default=8)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(args.seeds)
    found = {
        name: [
            measure(multimodal.CASES[name](np.random.default_rng(n)), n) for n in seeds
        ]
        for name in NAMES
    }
    if args.posteriordb:
        model, data = posteriors.load_model("radon_slopes", args.posteriordb)
        case = multimodal.Case(
            partial(model, data), multimodal.radon_slopes_evidence(data)
        )
        found["radon_slopes"] = [measure(case, seed) for seed in seeds]
    print_table("Errors, in nats", [summarise(*item) for item in found.items()])


if __name__ == "__main__":
    main()
