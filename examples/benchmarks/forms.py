"""The same hierarchical regressions, written centred and written non-centred."""

import warnings
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from tables import print_table

from blackjax_asvgd import ConvergenceWarning, sample

FAMILIES = {
    "counts": lambda eta: dist.Poisson(jnp.exp(eta)),
    "reals": dist.Normal,
    "trials": lambda eta: dist.Bernoulli(logits=eta),
}
SIZES = (4, 30), (6, 20), (6, 60), (10, 20)  # groups, and rows in each
SEEDS = range(20)


def model(x, y, family, is_centred):
    """The priors are about as wide as Bambi's. A row of ``x`` is a group."""
    intercept = numpyro.sample("intercept", dist.Normal(0, 12))
    slope = numpyro.sample("slope", dist.Normal(0, 2.5))
    scale = numpyro.sample("scale", dist.HalfNormal(12))
    with numpyro.plate("group", len(x)):
        if is_centred:
            effects = numpyro.sample("effects", dist.Normal(0, scale))
        else:
            effects = scale * numpyro.sample("offsets", dist.Normal())
    eta = intercept + slope * x + effects[:, None]
    numpyro.sample("y", FAMILIES[family](eta).to_event(2), obs=y)


def fit(family, size, seed, is_centred):
    rng = np.random.default_rng(seed)
    x, effects = rng.normal(size=size), rng.normal(0, 0.7, (size[0], 1))
    y = FAMILIES[family](0.6 * x + effects).sample(jax.random.key(seed))
    args = x, y, family, is_centred
    return sample(seed, model, args, progress_bar=False).posterior.attrs


def measure(is_centred):
    runs = [fit(*case, is_centred) for case in product(FAMILIES, SIZES, SEEDS)]
    gradients = [run["gradient_evaluations"] for run in runs]
    return {
        "runs": len(runs),
        "warned": sum(run["verdict"] != "ok" for run in runs),
        "listed a second mode": sum("num_modes" in run for run in runs),
        "gradients, median": np.median(gradients),
        "gradients, most": max(gradients),
    }


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ConvergenceWarning)
    forms = {"centred": True, "non-centred": False}
    rows = [{"written": name, **measure(form)} for name, form in forms.items()]
    print_table("Regressions with few groups and wide priors", rows)


if __name__ == "__main__":
    main()
