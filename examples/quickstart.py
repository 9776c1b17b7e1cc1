"""Rubin's eight schools: a table, a prediction, and a plot in eight_schools.png."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from blackjax_asvgd import add_posterior_predictive, sample


def eight_schools(errors, effects=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(errors)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Normal(theta, errors), obs=effects)


errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
idata = sample(0, eight_schools, (errors, effects), coords={"school": list("ABCDEFGH")})
print(pd.DataFrame(az.summary(idata, round_to=2)).to_string())
print("Verdict:", idata.posterior.attrs["verdict"])

# A second study of the same schools, with half the standard errors.
idata = add_posterior_predictive(
    1, idata, eight_schools, (errors / 2,), predictions=True
)
chance = (idata.predictions["y"].sel(school="A") > 0).mean()
print(f"Chance that a second study finds a gain at school A: {float(chance):.0%}")

az.plot_forest(idata, combined=True)
plt.savefig("eight_schools.png", bbox_inches="tight")
print("Saved eight_schools.png")
