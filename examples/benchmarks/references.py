"""Make the references that posteriordb lacks, by long runs of BlackJAX's NUTS.

It works through ``reparameterize``, which changes how well it mixes and not what it
converges to. The summaries are kept in a cache folder, where the other benchmarks and
the tests find them.
"""

import argparse
import json

import blackjax
import jax
import numpy as np
import posteriors
from blackjax.util import run_inference_algorithm
from large_posteriors import LARGE
from numpyro import diagnostics
from tables import print_table

from blackjax_asvgd import from_model

NUM_CHAINS, NUM_WARM_UP, ACCEPTANCE = 4, 500, 0.95
# In each chain. The large posteriors' limits allow for their references' noise.
NUM_DRAWS, NUM_DRAWS_IF_LARGE = 5000, 1000
MAX_SIZE = 40  # of a large posterior's site. The worst of thousands would be noise.
FACTS = "source", "divergences", "mean error", "sd error", "least_ess", "r_hat"


def make(name, folder, num_draws):
    if name in LARGE:
        model, data = LARGE[name][0], LARGE[name][1](folder)
    else:
        model, data = posteriors.load_model(name, folder)
    target = from_model(model, (data,)).reparameterize(0)

    def record(state, info):
        sites = target.constrain(state.position)
        kept = {
            n: x for n, x in sites.items() if x.size <= MAX_SIZE or name not in LARGE
        }
        return kept, info.is_divergent

    @jax.jit
    def chain(key):
        for_warm_up, for_draws = jax.random.split(key)
        (state, tuning), _ = blackjax.window_adaptation(
            blackjax.nuts, target.logdensity_fn, target_acceptance_rate=ACCEPTANCE
        ).run(for_warm_up, target.initial_position, NUM_WARM_UP)
        nuts = blackjax.nuts(target.logdensity_fn, **tuning)
        return run_inference_algorithm(
            for_draws, nuts, num_draws, state, transform=record
        )[1]

    runs = map(chain, jax.random.split(jax.random.key(0), NUM_CHAINS))
    draws, divergences = jax.tree.map(lambda *x: np.stack(x), *runs)
    return {
        "source": f"BlackJAX's NUTS, {NUM_CHAINS} chains of {num_draws} draws",
        "divergences": int(divergences.sum()),
        **standard_errors(posteriors.as_columns(draws)),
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
    names += [name for name in LARGE if not name.startswith("centred_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", help="the top folder of a clone")
    parser.add_argument("--posteriors", nargs="+", choices=names, default=names)
    parser.add_argument("--draws", type=int, help="in each chain")
    parser.add_argument("--again", action="store_true", help="even if there is one")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in args.posteriors:
        path = posteriors.cached_reference(name)
        if args.again or not posteriors.has_reference(name, args.posteriordb):
            count = args.draws or (NUM_DRAWS_IF_LARGE if name in LARGE else NUM_DRAWS)
            text = json.dumps(make(name, args.posteriordb, count))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
        stored = posteriors.stored_reference(name, args.posteriordb)
        facts = {key: stored[key] for key in FACTS if key in stored}
        rows.append({"posterior": name} | facts)
    print_table("The errors are the references' own largest standard errors", rows)


if __name__ == "__main__":
    main()
