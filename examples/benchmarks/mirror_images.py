"""What `relabel=True` saves on a mixture and on a factor model, and their evidence."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from large_posteriors import from_r, vector
from tables import print_table

from blackjax_asvgd import sample


def old_faithful():
    """The times are whole minutes, so the sds need a prior that keeps them from 0."""
    waiting = from_r("datasets", "faithful")["waiting"].astype(float)

    def model():
        which = dist.Categorical(numpyro.sample("shares", dist.Dirichlet(np.ones(2))))
        means, sds = (
            vector("x", dist.Normal(70, 20), 2),
            vector("sds", dist.LogNormal(2, 0.5), 2),
        )
        numpyro.sample(
            "y", dist.MixtureSameFamily(which, dist.Normal(means, sds)), obs=waiting
        )

    return model


def three_factors():
    """Triangular loadings, so that only each factor's sign is free."""
    rng, entries = np.random.default_rng(0), np.tril_indices(9, 0, 3)
    truth = np.tril(rng.normal(0, 0.5, (9, 3)), -1) + 1.3 * np.eye(9, 3)
    answers = rng.normal(rng.normal(size=(150, 3)) @ truth.T, 0.4)

    def model():
        loadings = jnp.zeros((9, 3)).at[entries].set(vector("x", dist.Normal(), 24))
        variances = numpyro.sample("sd", dist.HalfNormal(1)) ** 2 * np.ones(9)
        numpyro.sample(
            "y",
            dist.LowRankMultivariateNormal(np.zeros(9), loadings, variances),
            obs=answers,
        )

    return model


def measure(model, relabel, num_seeds):
    options = {"relabel": relabel, "progress_bar": False, "log_likelihood": False}
    fits = [sample(seed, model, **options).posterior for seed in range(num_seeds)]
    weighed = sample(0, model, log_evidence=True, **options).posterior.attrs
    means = fits[0]["x"].mean(["chain", "draw"]).values[:2]
    return {
        "modes": max(fit.attrs.get("num_modes", 1) for fit in fits),
        "first means": ", ".join(f"{mean:.2f}" for mean in means),
        "gradients": max(fit.attrs["gradient_evaluations"] for fit in fits),
        "verdicts": ", ".join(fit.attrs["verdict"] for fit in fits),
        "log evidence": f"{weighed['log_evidence']:.2f}",
        "gradients with it": weighed["gradient_evaluations"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [
        {"model": make.__name__, "relabel": str(relabel)}
        | measure(make(), relabel, args.seeds)
        for make in (old_faithful, three_factors)
        for relabel in (False, True)
    ]
    print_table("Mirror images", rows)


if __name__ == "__main__":
    main()
