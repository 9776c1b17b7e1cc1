"""The same PyMC models with `sample` and with nutpie (`pip install nutpie`).

Each method meets each model in a fresh process, with an empty cache of compiled code.
Errors are the worst over the seeds; seconds are the first seed's, with compiling and
without imports. Each is then timed again, in the median of three processes that find
its cache filled.
"""

import argparse
import json
import tempfile
import time

import arviz  # noqa: F401 (or else its import would be timed)
import numpy as np
import posteriors
import pymc as pm
from tables import in_fresh_process, print_table

REPEATS = 3


def kidiq(data):
    school, iq = data["mom_hs"], data["mom_iq"]
    design = np.column_stack([np.ones(len(iq)), school, iq, school * iq])
    mean = design @ pm.Flat("beta", shape=4)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["kid_score"])


def radon_slopes(data):
    alpha, beta = (
        pm.Normal(
            name,
            pm.Normal(f"mu_{name}", 0, 10),
            pm.HalfNormal(f"sigma_{name}", 1),
            shape=int(data["J"]),
        )
        for name in ("alpha", "beta")
    )
    county = data["county_idx"] - 1
    mean = alpha[county] + data["floor_measure"] * beta[county]
    pm.Normal("y", mean, pm.HalfNormal("sigma_y", 1), observed=data["log_radon"])


def irt_2pl(data):
    items, people = data["y"].shape
    theta = pm.Normal("theta", 0, pm.HalfCauchy("sigma_theta", 2), shape=people)
    log_a = pm.Normal("log_a", 0, pm.HalfCauchy("sigma_a", 2), shape=items)
    mu_b = pm.Normal("mu_b", 0, 5)
    b = pm.Normal("b", mu_b, pm.HalfCauchy("sigma_b", 2), shape=items)
    logits = pm.math.exp(log_a)[:, None] * (theta - b[:, None])
    pm.Bernoulli("y", logit_p=logits, observed=data["y"])


MODELS = {build.__name__: build for build in (kidiq, radon_slopes, irt_2pl)}


def ours():
    from blackjax_asvgd import sample

    def fit(seed, model):
        draws = sample(seed, model, progress_bar=False).posterior
        return draws, draws.attrs["verdict"] != "ok"

    return fit


def nutpie():
    """Its defaults, on Numba, with 4 chains of 1,000 draws."""
    import nutpie

    def fit(seed, model):
        compiled = nutpie.compile_pymc_model(model)
        idata = nutpie.sample(compiled, chains=4, seed=seed + 1, progress_bar=False)
        return idata.posterior, bool(idata.sample_stats["diverging"].any())

    return fit


METHODS = {"ours": ours, "nutpie": nutpie}


def measure(fit, name, folder, seed):
    _, data, reference = posteriors.load(name, folder)
    with pm.Model() as model:
        MODELS[name]({key: np.asarray(value) for key, value in data.items()})
    began = time.perf_counter()
    draws, has_warned = fit(seed, model)
    seconds = time.perf_counter() - began
    mean, sd, tail = posteriors.errors(draws, reference).tolist()
    return {
        "mean": mean,
        "sd": sd,
        "tail": tail,
        "seconds": seconds,
        "warned": has_warned,
    }


def summarise(folder, name, method, num_seeds):
    options = folder, "--models", name, "--child", method, "--seeds"
    with tempfile.TemporaryDirectory() as cache:
        env = {
            "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
            "JAX_COMPILATION_CACHE_DIR": f"{cache}/jax",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "JAX_ENABLE_X64": "1",
        }
        records = in_fresh_process(__file__, *options, num_seeds, **env)
        again = [in_fresh_process(__file__, *options, 1, **env) for _ in range(REPEATS)]
    row = {key: max(r[key] for r in records) for key in ("mean", "sd", "tail")}
    return row | {
        "warned or diverged": sum(record["warned"] for record in records),
        "seconds": records[0]["seconds"],
        "seconds again": np.median([record["seconds"] for (record,) in again]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--child", choices=METHODS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        fit, (name,) = METHODS[args.child](), args.models
        records = [measure(fit, name, args.posteriordb, n) for n in range(args.seeds)]
        return print(json.dumps(records))
    found = {
        (name, method): summarise(args.posteriordb, name, method, args.seeds)
        for name in args.models
        for method in METHODS
    }
    rows = [{"model": n, "method": m, **row} for (n, m), row in found.items()]
    print_table("Errors, in reference sds", rows)
    for key in ("seconds", "seconds again"):
        ratios = [found[n, "nutpie"][key] / found[n, "ours"][key] for n in args.models]
        print(f"nutpie's {key} over ours:", np.round(ratios, 2), np.median(ratios))


if __name__ == "__main__":
    main()
