"""Rubin's eight schools: a summary table, and a plot saved as eight_schools.png."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

from blackjax_asvgd import sample


def eight_schools(effects, errors):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(effects)):
        z = numpyro.sample("z", dist.Normal())
        theta = numpyro.deterministic("theta", mu + tau * z)
        numpyro.sample("y", dist.Normal(theta, errors), obs=effects)


effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
idata = sample(0, eight_schools, (effects, errors), coords={"school": list("ABCDEFGH")})

print(az.summary(idata, var_names=["mu", "tau", "theta"]))
print("Verdict:", idata.posterior.attrs["verdict"])
az.plot_forest(idata, var_names=["mu", "tau", "theta"], combined=True)
plt.savefig("eight_schools.png", bbox_inches="tight")
print("Saved eight_schools.png")
