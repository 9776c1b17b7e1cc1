"""``adaptive_asvgd`` through ``reparameterize``, with no options, on hierarchies.

An error is given as a share of its limit. The limits are 0.1 sd for a mean and 15% for
an sd, or for the large posteriors those of large.py.
"""

import argparse
import sys
import warnings

import jax
import large
import numpy as np
import posteriors
from kernel import stepper
from large_posteriors import LARGE
from tables import print_table

from blackjax_asvgd import ConvergenceWarning, from_model

NAMES = [
    *("schools_centred", "seeds", "radon_slopes", "lsat", "gems", "grouseticks"),
    *("radon_all", "sp500", "election88", "accel_splines", "chicks", "contraception"),
]
LIMITS, MAX_STEPS = (0.1, 0.15), 100


def load(name, folder):
    """The target, and a function from (chain, draw, ...) of its sites to the error."""
    if name in LARGE:
        model, data = LARGE[name][0], LARGE[name][1](folder)
        reference = posteriors.stored_reference(name, folder)
    else:
        model, data, reference = posteriors.load(name, folder)

    def error(draws):
        if name in LARGE:
            return large.errors(draws, reference)["of the limit"]
        return max(posteriors.errors(draws, reference)[:2] / LIMITS)

    return from_model(model, (data,)), error


def measure(written, error, seed):
    target = written.reparameterize(seed)
    for count, step in enumerate(stepper(target)(seed, MAX_STEPS), 1):  # noqa: B007
        if step.is_settled:
            break
    result = target.to_inference_data(seed, step.particles, log_likelihood=False)
    posterior = result.posterior
    return {
        "d": sum(map(np.size, target.initial_position.values())),
        "particles": posterior.sizes["draw"],
        "steps": count,
        "for the map": target.gradient_evaluations,
        "gradients": target.gradient_evaluations + step.gradients,
        "for the check": posterior.attrs["gradient_evaluations"],
        "of the limit": error(posterior),
        "ok": posterior.attrs["verdict"] == "ok",
    }


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    names = [*posteriors.OTHERS, *LARGE]
    parser.add_argument("--posteriors", nargs="+", choices=names, default=NAMES)
    return parser


def main():
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--float32", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", not args.float32)
    warnings.simplefilter("ignore", ConvergenceWarning)
    rows = []
    for name in args.posteriors:
        case = load(name, args.posteriordb)
        runs = [measure(*case, seed) for seed in range(args.seeds)]
        print(name, runs, file=sys.stderr)
        worst = {key: max(run[key] for run in runs) for key in runs[0]}
        ok = f"{sum(run['ok'] for run in runs)} of {len(runs)}"
        rows.append({"posterior": name} | worst | {"ok": ok})
    print_table("Until it settles; the worst over the seeds", rows)
    print(f"\nMedian gradients: {np.median([row['gradients'] for row in rows]):,.0f}")


if __name__ == "__main__":
    main()
