"""Cross-validation by `refit_wrapper`, beside new runs of `sample` and of NUTS.

Each method meets each model in a fresh process, and is given the same first fit. The
seconds are those of the cross-validation alone, with any compiling. It needs ArviZ 1.x.
"""

import argparse
import json
import time
import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import posteriors
import xarray as xr
from large_posteriors import from_r, levels, vector
from numpyro.infer import MCMC, NUTS, log_likelihood
from tables import in_fresh_process, print_table

import blackjax_asvgd as bx


def seizures(data):
    beta = vector("beta", dist.Normal(0, 5), 6)
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    effect = vector("effect", dist.Normal(0, sigma), data["J"])
    rate = jnp.exp(data["design"] @ beta + effect[data["patient"]])
    numpyro.sample("y", dist.Poisson(rate), obs=data["y"])


def epil(_):
    table = from_r("MASS", "epil")
    base, treated = table["lbase"], 1.0 * (table["trt"] != "placebo")
    columns = base**0, base, treated, base * treated, table["lage"], table["V4"]
    patient = levels(table["subject"])
    data = {"design": np.column_stack(columns), "patient": patient, "y": table["y"]}
    return seizures, data | {"J": patient.max() + 1}, lambda _, w: az.reloo(w)


def radon_slopes(folder):
    model, data, _ = posteriors.load("radon_slopes", folder)
    return model, data, lambda idata, wrapper: az.loo_kfold(idata, wrapper, k=10)


class ByHand(az.SamplingWrapper):
    """The loop that a user would write, for ``fit(model, data)``."""

    def __init__(self, fit, idata, model, data):
        super().__init__(model, idata)
        (self.site,) = idata.observed_data
        self.fit, self.data, self.count = fit, data, len(data[self.site])

    def sel_observations(self, idx):
        is_out = np.isin(np.arange(self.count), idx)
        return self.rows(~is_out), self.rows(is_out)

    def rows(self, mask):
        return {
            name: x[mask] if np.shape(x)[:1] == mask.shape else x
            for name, x in self.data.items()
        }

    def sample(self, data):
        return self.fit(self.model, data)

    def get_inference_data(self, draws):
        return draws

    def log_likelihood__i(self, data, draws):
        terms = log_likelihood(self.model, draws, data, batch_ndims=2)[self.site]
        return xr.DataArray(np.asarray(terms), dims=["chain", "draw", "row"])


def afresh(model, data):
    posterior = bx.sample(1, model, (data,), progress_bar=False).posterior
    return {name: posterior[name].values for name in posterior}


def nuts(model, data):
    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(model), progress_bar=False, **sizes)
    mcmc.run(jax.random.key(1), data)
    return mcmc.get_samples(group_by_chain=True)


MODELS = {"radon_slopes": radon_slopes, "epil": epil}
PEERS = {"afresh": afresh, "nuts": nuts}


def measure(name, method, folder):
    model, data, validate = MODELS[name](folder)
    idata = bx.sample(0, model, (data,), progress_bar=False)
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        if method in PEERS:
            wrapper = ByHand(PEERS[method], idata, model, data)
        else:
            wrapper = bx.refit_wrapper(1, idata, model, (data,), progress_bar=False)
        found = validate(idata, wrapper)
    return {
        "elpd": float(found.elpd),
        "its se": float(found.se),
        "warnings": sum(w.category is bx.ConvergenceWarning for w in caught),
        "seconds": time.perf_counter() - began,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        return print(json.dumps(measure(*args.child, args.posteriordb)))
    rows = []
    for name in MODELS:
        found = {}
        for method in ("refit_wrapper", *PEERS):
            env = {"JAX_NUM_CPU_DEVICES": "4"} if method == "nuts" else {}
            options = args.posteriordb, "--child", name, method
            row = found[method] = in_fresh_process(
                __file__, *options, JAX_ENABLE_X64="1", **env
            )
            ratio = row["seconds"] / found["refit_wrapper"]["seconds"]
            row |= {"elpd": f"{row['elpd']:.1f}", "over ours": ratio}
            rows.append({"model": name, "method": method, **row})
    print_table("10 folds of radon_slopes, and `reloo` on epil", rows)


if __name__ == "__main__":
    main()
