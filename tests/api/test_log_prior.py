"""The log prior is NumPyro's own, site by site."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import needs_arviz_1, sample
from scipy import stats

from blackjax_asvgd import add_log_prior

pytestmark = pytest.mark.slow


def model(y, width=0.3):
    mean = numpyro.sample("mean", dist.Normal(0, width))
    numpyro.sample("inner/shares", dist.Dirichlet(np.array([2.0, 3, 4])))
    with numpyro.plate("group", 2):
        state = numpyro.sample("state", dist.Bernoulli(0.3))
        numpyro.sample("sd", dist.LogNormal(0.5 * state, 1))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


Y = np.full(10, 3.0)


@pytest.fixture(scope="module")
def fits():
    idata = sample(0, model, (Y,), coords={"group": ["a", "b"]})
    return idata, add_log_prior(idata, model, (Y,))


def test_each_site_has_its_density_given_its_parents_and_its_labels(fits):
    before, idata = fits
    assert not hasattr(before, "log_prior")
    mean, shares, state, sd = (
        next(idata.posterior[n] for n in idata.posterior if n.endswith(name))
        for name in ("mean", "shares", "state", "sd")
    )
    exact = {
        mean.name: stats.norm.logpdf(mean, 0, 0.3),
        shares.name: dist.Dirichlet(np.array([2.0, 3, 4])).log_prob(shares.values),
        state.name: stats.bernoulli.logpmf(state, 0.3),
        sd.name: stats.lognorm.logpdf(sd, 1, scale=np.exp(0.5 * state)),
    }
    assert {*idata.log_prior} == {*exact}
    for name, values in exact.items():
        np.testing.assert_allclose(idata.log_prior[name], values, atol=1e-4)
    assert idata.log_prior[sd.name].coords.equals(sd.coords)


@needs_arviz_1
def test_arviz_finds_the_conflict(fits):
    table = az.psense_summary(fits[1], var_names=["mean"])
    assert table.loc["mean", "diagnosis"] == "potential prior-data conflict"


def test_another_prior_is_refused(fits):
    with pytest.raises(ValueError, match="another model"):
        add_log_prior(fits[0], model, (Y, 0.31))
