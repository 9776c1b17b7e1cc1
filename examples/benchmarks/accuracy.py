"""``sample`` and the README's loop on posteriordb, beside NumPyro's NUTS.

Each method meets each posterior in a fresh process. Errors and gradients are the worst
over the seeds; seconds are the first seed's, with compiling and without imports.
"""

import argparse
import json
import time
import warnings

import arviz  # noqa: F401 (or else its import would be timed)
import jax
import numpy as np
import posteriors
from numpyro.infer import MCMC, NUTS
from tables import in_fresh_process, print_table

KERNEL_STEPS = 30


def ours(**options):
    from blackjax_asvgd import ConvergenceWarning, sample

    warnings.simplefilter("ignore", ConvergenceWarning)

    def fit(seed, model, data):
        draws = sample(seed, model, (data,), progress_bar=False, **options).posterior
        attrs = draws.attrs
        counts = attrs["gradient_evaluations"], attrs["sequential_gradient_evaluations"]
        return draws, *counts, attrs["verdict_details"] * (attrs["verdict"] != "ok")

    return fit


def kernel():
    """The README's loop, with its check. The start's gradients are not counted."""
    import blackjax  # noqa: F401 (or else its import would be timed)

    from blackjax_asvgd import ConvergenceWarning, adaptive_asvgd, from_model

    warnings.simplefilter("ignore", ConvergenceWarning)

    def fit(seed, model, data):
        key = jax.random.key(seed)
        target = from_model(model, (data,)).reparameterize(key)
        algorithm = adaptive_asvgd(target.logdensity_fn)
        state = algorithm.init(target.initial_position, key)
        for _ in range(KERNEL_STEPS):
            state, _ = algorithm.step(key, state)
        draws = target.to_inference_data(key, state.particles).posterior
        attrs = draws.attrs
        total = target.gradient_evaluations + attrs["gradient_evaluations"]
        total += KERNEL_STEPS * draws.sizes["draw"]
        sequential = KERNEL_STEPS + attrs["sequential_gradient_evaluations"]
        return (
            draws,
            total,
            sequential,
            attrs["verdict_details"] * (attrs["verdict"] != "ok"),
        )

    return fit


class CountingNUTS(NUTS):
    """Its ``num_steps`` is a running total, so that the warm-up counts too."""

    def sample(self, state, model_args, model_kwargs):
        new = super().sample(state, model_args, model_kwargs)
        return new._replace(num_steps=state.num_steps + new.num_steps)


def nuts():
    """NumPyro's defaults, with 4 parallel chains of 1,000 + 1,000."""

    def fit(seed, model, data):
        sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
        mcmc = MCMC(CountingNUTS(model), progress_bar=False, **sizes)
        mcmc.run(jax.random.key(seed), data)
        steps = np.asarray(mcmc.last_state.num_steps)
        return jax.device_get(mcmc.get_samples(True)), steps.sum(), steps.max(), ""

    return fit


METHODS = {"ours": ours, "kernel": kernel, "nuts": nuts}


def measure(fit, name, folder, num_seeds):
    """One record for each seed."""
    model, data, reference = posteriors.load(name, folder)
    records = []
    for seed in range(num_seeds):
        began = time.perf_counter()
        draws, total, sequential, warning = fit(seed, model, data)
        seconds = time.perf_counter() - began
        mean, sd, tail = posteriors.errors(draws, reference).tolist()
        records.append(
            {"mean": mean, "sd": sd, "tail": tail, "gradients": int(total)}
            | {"sequential": int(sequential), "seconds": seconds, "warning": warning}
        )
    return records


def summarise(records):
    keys = ["mean", "sd", "tail", "gradients", "sequential"]
    texts = [record["warning"] for record in records if record["warning"]]
    advice = ", to enable float64" if any("float64" in text for text in texts) else ""
    return {key: np.max([record[key] for record in records]) for key in keys} | {
        "seconds": records[0]["seconds"],
        "warnings": f"{len(texts)}{advice}",
    }


def parse_arguments(description, choices, usual=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    names = [*posteriors.HIERARCHICAL, *posteriors.POSTERIORS]
    parser.add_argument(
        "--posteriors",
        nargs="+",
        choices=[*names, "radon"],
        default=list(usual or names),
    )
    parser.add_argument("--methods", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", not args.float32)
    return args


def run_child(args, fit):
    names = args.posteriors
    print(json.dumps([measure(fit, n, args.posteriordb, args.seeds) for n in names]))


def start_child(script, args, method, names, num_seeds):
    options = ["--methods", method, "--seeds", num_seeds, "--posteriors", *names]
    options += ["--float32"] * args.float32
    # NUTS runs its chains in parallel, on a device each.
    env = {"JAX_NUM_CPU_DEVICES": "4"} if method == "nuts" else {}
    return in_fresh_process(script, args.posteriordb, "--child", *options, **env)


def main():
    args = parse_arguments(__doc__, METHODS)
    if args.child:
        return run_child(args, METHODS[args.methods[0]]())
    found = {
        # NUTS is slow, and kernel.py has more seeds of the kernel.
        (name, method): start_child(
            __file__, args, method, [name], args.seeds if method == "ours" else 1
        )[0]
        for name in args.posteriors
        for method in args.methods
    }
    rows = [
        {"posterior": n, "method": m, **summarise(r)} for (n, m), r in found.items()
    ]
    print_table("Errors, in reference sds", rows)
    families = {"hierarchical": posteriors.HIERARCHICAL, "other": posteriors.POSTERIORS}
    for title, family in families.items():
        names = [name for name in args.posteriors if name in family]
        if names and "ours" in args.methods:
            print(f"\nOver the {len(names)} {title} posteriors:\n")
            print_medians(found, names)


def print_medians(found, names):
    for key in ("mean", "sd", "tail"):
        errors = [[record[key] for record in found[n, "ours"]] for n in names]
        print(f"- Our median {key} error, by seed:", np.nanmedian(errors, 0).round(3))
    for method in ("ours", "kernel"):
        pairs = [[found.get((n, m)) for m in ("nuts", method)] for n in names]
        if ratios := [a[0]["seconds"] / b[0]["seconds"] for a, b in pairs if a and b]:
            print(
                f"- NUTS's seconds over those of {method}: {np.median(ratios):.1f} in "
                f"the median, from {min(ratios):.1f} to {max(ratios):.1f}"
            )


if __name__ == "__main__":
    main()
