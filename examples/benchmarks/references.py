"""Make the references that posteriordb lacks, by long runs of NumPyro's NUTS.

They are kept in a cache folder, where the other benchmarks and the tests find them.
"""

import argparse
import json

import jax
import numpy as np
import posteriors
from large_posteriors import LARGE
from numpyro import diagnostics, handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from tables import print_table

NUM_CHAINS, NUM_DRAWS, ACCEPTANCE = 4, 5000, 0.95
MAX_SIZE = 40  # of a site that is kept, for the large posteriors
# The sites that NUTS samples better when they are not centred.
NOT_CENTRED = {
    "seeds": ["b"],
    "irt_2pl": ["log_a", "theta"],
    "radon_slopes": ["alpha", "beta"],
}


def make(name, folder, num_draws):
    if name in LARGE:
        model, data = LARGE[name][0], LARGE[name][1](folder)
    else:
        model, data = posteriors.load_model(name, folder)
    config = {site: LocScaleReparam(0) for site in NOT_CENTRED.get(name, [])}
    nuts = NUTS(handlers.reparam(model, config), target_accept_prob=ACCEPTANCE)
    sizes = {"num_warmup": 1000, "num_samples": num_draws, "num_chains": NUM_CHAINS}
    mcmc = MCMC(nuts, progress_bar=False, **sizes)
    mcmc.run(jax.random.key(0), data)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    draws = {site: x for site, x in draws.items() if not site.endswith("_decentered")}
    if name in LARGE:  # the noise of the worst of thousands of effects would count
        draws = {site: x for site, x in draws.items() if x[0, 0].size <= MAX_SIZE}
    chains = np.concatenate([np.atleast_3d(x) for x in draws.values()], axis=2)
    return {
        "source": f"NumPyro's NUTS, {NUM_CHAINS} chains of {num_draws} draws",
        "divergences": int(mcmc.get_extra_fields()["diverging"].sum()),
        **standard_errors(chains),
        "sites": {site: summarise(x, name in LARGE) for site, x in draws.items()},
    }


def summarise(draws, has_median):
    summary = posteriors.summarise(draws, (0, 1))
    if has_median:
        summary["q50"] = np.median(draws, (0, 1))
    return {key: value.tolist() for key, value in summary.items()}


def standard_errors(chains):
    """The reference's own: the largest of any mean and of any sd, in sds."""
    z = (chains - chains.mean(axis=(0, 1))) / chains.std(axis=(0, 1))
    of_means, of_squares = map(diagnostics.effective_sample_size, (z, z**2))
    return {
        "mean error": float(np.max(of_means**-0.5)),
        "sd error": float(np.max((z**2).std(axis=(0, 1)) / 2 / of_squares**0.5)),
        "least_ess": float(of_means.min()),
        "r_hat": float(diagnostics.split_gelman_rubin(chains).max()),
    }


def main():
    names = [name for name in posteriors.OTHERS if name not in posteriors.WITH_DRAWS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument(
        "--posteriors", nargs="+", choices=[*names, *LARGE], default=names
    )
    parser.add_argument("--draws", type=int, default=NUM_DRAWS, help="in each chain")
    parser.add_argument(
        "--again", action="store_true", help="replace those in the cache"
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", NUM_CHAINS)
    rows = []
    for name in args.posteriors:
        path = posteriors.cached_reference(name)
        if args.again or not path.is_file():
            text = json.dumps(make(name, args.posteriordb, args.draws))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
        stored = json.loads(path.read_bytes())
        rows.append(
            {"posterior": name} | {k: stored[k] for k in stored if k != "sites"}
        )
    print_table(f"In {path.parent}; the errors are the largest standard errors", rows)


if __name__ == "__main__":
    main()
