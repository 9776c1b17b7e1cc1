"""Large and awkward posteriors: errors, gradients and seconds, beside NumPyro's NUTS.

Each method meets each posterior in a fresh process. Errors, gradients and memory are
the worst over the seeds. Seconds are the first seed's, with compiling and without
imports.
"""

import argparse
import json
import os
import time
from functools import partial

import accuracy
import arviz as az
import jax
import numpy as np
import posteriors
from large_posteriors import LARGE
from numpyro.infer import NUTS
from numpyro.infer.util import constrain_fn
from tables import in_fresh_process, peak_bytes, print_table

METHODS = "ours", "nuts"
NUM_CHAINS, NUM_WARM_UP, NUM_DRAWS, MOVES_AT_A_TIME = 4, 1000, 1000, 50


def nuts(seed, model, data):
    """What NumPyro's `MCMC` does with parallel chains, but in pieces.

    JAX 0.12 can hold on to memory until a loop ends. In one piece, insteval takes over
    20 GiB on two cores.
    """
    kernel = NUTS(model)

    @jax.pmap
    def advance(state):
        def move(state, _):
            state = kernel.sample(state, (data,), {})
            return state, (state.z, state.num_steps)

        return jax.lax.scan(move, state, length=MOVES_AT_A_TIME)

    start = jax.pmap(lambda key: kernel.init(key, NUM_WARM_UP, model_args=(data,)))
    state, parts = start(jax.random.split(jax.random.key(seed), NUM_CHAINS)), []
    for _ in range((NUM_WARM_UP + NUM_DRAWS) // MOVES_AT_A_TIME):
        state, part = advance(state)
        parts.append(jax.device_get(part))
    z, steps = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)
    constrain = jax.jit(jax.vmap(jax.vmap(partial(constrain_fn, model, (data,), {}))))
    draws = constrain({site: values[:, NUM_WARM_UP:] for site, values in z.items()})
    return jax.device_get(draws), steps.sum()


def ess_and_verdict(draws):
    attrs = draws.attrs
    # That of the walkers, but no more than the draws that the polish sets out from.
    ess = min(attrs["ess_bulk"], draws.sizes["chain"] * draws.sizes["draw"])
    return {"ess": ess, "note": attrs["verdict"] + ", modes" * ("num_modes" in attrs)}


def least_ess(sites):
    chains = posteriors.as_columns(sites)
    return min(float(az.ess(chains[..., n])) for n in range(chains.shape[2]))


def errors(draws, reference):
    """Of any median and any width, in widths, and the larger as a share of its limit.

    A width is (q95 - q05) / 3.29. The limits allow for the reference's own noise.
    """
    gaps = []
    for site, truth in reference["sites"].items():
        low, median, high = np.quantile(draws[site], [0.05, 0.5, 0.95], axis=(0, 1))
        span = np.subtract(truth["q95"], truth["q05"])
        with np.errstate(all="ignore"):  # a Cholesky factor has fixed entries
            found = (median - truth["q50"]) * 3.29 / span, (high - low) / span - 1
        gaps.append([np.abs(gap)[span > 0].max() for gap in found])
    worst = np.max(gaps, axis=0)
    limits = np.array([0.1, 0.15]) + 4 / np.sqrt(reference["least_ess"])
    return {"median": worst[0], "width": worst[1], "of the limit": max(worst / limits)}


def measure(args, seed):
    (name,), (method,) = args.posteriors, args.methods
    fit = accuracy.ours(log_likelihood=False) if method == "ours" else nuts
    model, load = LARGE[name]
    data, began = load(args.posteriordb), time.perf_counter()
    draws, gradients, *_ = fit(seed, model, data)
    return {
        "seconds": time.perf_counter() - began,
        "gradients": int(gradients),
        "GiB": peak_bytes() / 2**30,
        **(ess_and_verdict(draws) if method == "ours" else {"ess": least_ess(draws)}),
        **errors(draws, posteriors.stored_reference(name, args.posteriordb)),
    }


def summarise(args, name, method):
    seeds, env = (
        (1, {"JAX_NUM_CPU_DEVICES": "4"}) if method == "nuts" else (args.seeds, {})
    )
    options = "--posteriors", name, "--methods", method, "--seeds", seeds
    records = in_fresh_process(__file__, args.posteriordb, "--child", *options, **env)
    keys = "median", "width", "of the limit", "gradients", "GiB"
    row = {key: max(r[key] for r in records) for key in keys}
    row |= {key: records[0][key] for key in ("ess", "seconds")}
    return row | {"note": "; ".join(record.get("note", "") for record in records)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument("--posteriors", nargs="+", choices=LARGE, default=list(LARGE))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        return print(json.dumps([measure(args, seed) for seed in range(args.seeds)]))
    for name in args.posteriors:  # so that a missing one shows at once
        posteriors.stored_reference(name, args.posteriordb)
    os.environ["JAX_ENABLE_X64"] = str(int(not args.float32))
    found = {
        (n, m): summarise(args, n, m) for n in args.posteriors for m in args.methods
    }
    rows = [{"posterior": n, "method": m, **row} for (n, m), row in found.items()]
    print_table("Errors, in the reference's widths", rows)
    if len(args.methods) == 2:
        rates = {key: row["ess"] / row["seconds"] for key, row in found.items()}
        rows = [
            {"posterior": n, "ratio": rates[n, "ours"] / rates[n, "nuts"]}
            for n in args.posteriors
        ]
        print_table("Our effective draws a second over NUTS's", rows)


if __name__ == "__main__":
    main()
