"""Rubin's eight schools, by the ASVGD kernel and by ``sample``, with a plot."""

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from blackjax_asvgd import adaptive_asvgd, add_posterior_predictive, from_model, sample


def eight_schools(errors, effects=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(errors)):
        z = numpyro.sample("z", dist.Normal())
        theta = numpyro.deterministic("theta", mu + tau * z)
        numpyro.sample("y", dist.Normal(theta, errors), obs=effects)


def show(title, idata, kind):
    summary = az.summary(idata, var_names=["mu", "tau", "theta"], kind=kind, round_to=2)
    print(title, pd.DataFrame(summary).to_string(), sep="\n")
    print("Verdict:", idata.posterior.attrs["verdict"], end="\n\n")


errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
coords = {"school": list("ABCDEFGH")}

# ASVGD alone, as a BlackJAX kernel. One cloud is one chain, so it has no r_hat.
target, key = from_model(eight_schools, (errors, effects)), jax.random.key(0)
algorithm = adaptive_asvgd(target.logdensity_fn)
state = algorithm.init(target.initial_position, key)
for _ in range(30):
    state, info = algorithm.step(key, state)
idata = target.to_inference_data(key, state.particles, coords=coords)
show("ASVGD alone, after 30 steps", idata, "stats")

# The one call: HMC walkers find the posterior, and ASVGD polishes their draws.
idata = sample(0, eight_schools, (errors, effects), coords=coords)
show("sample", idata, "all")

# A second study of the same schools, with half the standard errors.
idata = add_posterior_predictive(
    1, idata, eight_schools, (errors / 2,), predictions=True
)
chance = (idata.predictions["y"].sel(school="A") > 0).mean()
print(f"Chance that a second study finds a gain at school A: {float(chance):.0%}")

az.plot_forest(idata, var_names=["mu", "tau", "theta"], combined=True)
plt.savefig("eight_schools.png", bbox_inches="tight")
print("Saved eight_schools.png")
