"""Errors, gradients and seconds on posteriordb, beside NumPyro's NUTS and plain SVGD.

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
from numpyro.infer.util import initialize_model
from tables import in_fresh_process, print_table

SVGD_PARTICLES, SVGD_STEPS = 100, 1000


def ours(**options):
    from blackjax_asvgd import ConvergenceWarning, sample

    warnings.simplefilter("ignore", ConvergenceWarning)

    def fit(seed, model, data):
        draws = sample(seed, model, (data,), progress_bar=False, **options).posterior
        attrs = draws.attrs
        counts = attrs["gradient_evaluations"], attrs["sequential_gradient_evaluations"]
        return draws, *counts, attrs["verdict_details"] * (attrs["verdict"] != "ok")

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


def svgd():
    """As it comes: Adam at a rate of 0.1, from NumPyro's default start."""
    import blackjax
    import optax

    def fit(seed, model, data):
        keys = jax.random.split(jax.random.key(seed), SVGD_PARTICLES)
        info = initialize_model(keys, model, model_args=(data,))
        algorithm = blackjax.svgd(
            jax.grad(lambda z: -info.potential_fn(z)), optax.adam(0.1)
        )
        state = algorithm.step(algorithm.init(info.param_info.z, {"length_scale": 1.0}))
        state = jax.lax.fori_loop(1, SVGD_STEPS, lambda _, s: algorithm.step(s), state)
        draws = jax.vmap(info.postprocess_fn)(state.particles)
        return jax.device_get(draws), SVGD_PARTICLES * SVGD_STEPS, SVGD_STEPS, ""

    return fit


METHODS = {"ours": ours, "nuts": nuts, "svgd": svgd}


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
        # The peers are slow, so they get one seed.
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
            print(f"\nOver the {len(names)} {title} posteriors")
            print_medians(found, names)


def print_medians(found, names):
    for key in ("mean", "sd", "tail"):
        errors = [[record[key] for record in found[n, "ours"]] for n in names]
        print(f"Our median {key} error, by seed:", np.nanmedian(errors, 0).round(3))
    ratios = {
        n: round(found[n, "nuts"][0]["seconds"] / found[n, "ours"][0]["seconds"], 2)
        for n in names
        if (n, "nuts") in found
    }
    if ratios:
        print("NUTS's seconds over ours:", ratios, np.median([*ratios.values()]))


if __name__ == "__main__":
    main()
