"""Root mean square errors on exact targets, over those of as many independent draws."""

import argparse
import json

import jax
import numpy as np
from exact_targets import TARGETS
from numpyro.infer import MCMC, NUTS
from tables import in_fresh_process, print_table

KINDS = "mean", "sd", "quantiles", "correlations"
# In few dimensions an error is the mean of few numbers, and needs more runs.
RUNS = {5: 12, 30: 6, 100: 4, 300: 2, 1000: 2}


def ours(target, dimension):
    from blackjax_asvgd import sample_logdensity

    def fit(seed):
        posterior = sample_logdensity(
            seed, target.logdensity, np.zeros(dimension), progress_bar=False
        ).posterior
        (draws,) = posterior.values()
        return np.concatenate(draws.values), posterior.attrs["gradient_evaluations"]

    return fit


def nuts(target, dimension):
    """NumPyro's defaults, with 4 parallel chains of 1,000 + 1,000."""
    kernel = NUTS(potential_fn=lambda x: -target.logdensity(x))
    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}

    def fit(seed):
        mcmc = MCMC(kernel, progress_bar=False, **sizes)
        start = np.random.default_rng(seed).uniform(-2, 2, (4, dimension))
        mcmc.run(jax.random.key(seed), init_params=start, extra_fields=["num_steps"])
        return np.asarray(mcmc.get_samples()), mcmc.get_extra_fields()[
            "num_steps"
        ].sum()

    return fit


METHODS = {"ours": ours, "nuts": nuts}


def independent_errors(target, count):
    """Mean squares, over sets of ``count`` independent draws."""
    rng, repeats = np.random.default_rng(1), max(2000 // len(target.summary.mean), 20)
    sets = (target.draw(rng, count) for _ in range(repeats))
    return np.mean([target.summary.squared_errors(draws) for draws in sets], axis=0)


def measure(method, name, dimension):
    target = TARGETS[name](dimension, np.random.default_rng(0))
    fit = METHODS[method](target, dimension)
    # The peer is slow, so it gets half of the runs.
    runs = [fit(seed) for seed in range(RUNS[dimension] // (1 + (method == "nuts")))]
    errors = np.mean([target.summary.squared_errors(x) for x, _ in runs], axis=0)
    count = len(runs[0][0])
    ratios = np.sqrt(errors / independent_errors(target, count))
    gradients = max(int(gradients) for _, gradients in runs)
    return dict(zip(KINDS, ratios, strict=True), draws=count, gradients=gradients)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--dimensions", nargs="+", type=int, choices=RUNS, default=RUNS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.child:
        method, name, dimension = args.child
        return print(json.dumps(measure(method, name, int(dimension))))
    rows = []
    for name in args.targets:
        for dimension in args.dimensions:
            for method in args.methods:
                env = {"JAX_NUM_CPU_DEVICES": "4"} if method == "nuts" else {}
                case = method, name, dimension
                found = in_fresh_process(__file__, "--child", *case, **env)
                rows.append({"target": name, "d": dimension, "method": method} | found)
    print_table("Errors over those of as many independent draws", rows)


if __name__ == "__main__":
    main()
