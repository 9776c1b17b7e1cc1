"""The gradients that going on and a warm start take, on radon_slopes.

The warm start is on the same data with a little noise added.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np
import posteriors
from tables import print_table

from blackjax_asvgd import sample

MIN_ESS, NOISE = 4000, 0.05  # the data's own noise has an sd of about 0.7


def measure(model, data, seed, path):
    def gradients(seed, data, **options):
        draws = sample(seed, model, (data,), progress_bar=False, **options).posterior
        verdicts.append(draws.verdict)
        return draws.gradient_evaluations

    noise = NOISE * np.random.default_rng(seed).normal(size=len(data["log_radon"]))
    changed, verdicts = {**data, "log_radon": data["log_radon"] + noise}, []
    first = gradients(seed, data, checkpoint=path)
    warm = gradients(seed + 100, changed, warm_start=path)
    cold = gradients(seed + 100, changed)
    both = gradients(seed, data, checkpoint=path, min_ess=MIN_ESS)
    at_once = gradients(seed, data, min_ess=MIN_ESS)
    return {
        "seed": seed,
        "first run": first,
        "going on": both - first,
        "at once": at_once,
        "both over at once": both / at_once,
        "cold": cold,
        "warm": warm,
        "warm over cold": warm / cold,
        "verdicts": ", ".join(dict.fromkeys(verdicts)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    model, data = posteriors.load_model("radon_slopes", args.posteriordb)
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            measure(model, data, seed, Path(folder, f"{seed}.npz"))
            for seed in range(args.seeds)
        ]
    print_table(f"Gradients, with min_ess={MIN_ESS}", rows)


if __name__ == "__main__":
    main()
