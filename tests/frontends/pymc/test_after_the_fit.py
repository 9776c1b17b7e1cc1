"""Refits, the log prior and discrete variables, for PyMC and Bambi."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import assert_moments, draws, sample
from models import EFFECTS, ERRORS, OUTLYING, X, exact_line_elpd, exact_schools_elpd
from scipy import special, stats

from blackjax_asvgd import add_log_prior, refit_wrapper

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Estimated shape")]

REASON = "needs the extra `pymc`, and Python 3.12"
pm = pytest.importorskip("pymc", reason=REASON)
bmb = pytest.importorskip("bambi", reason=REASON)
ROWS = np.arange(len(X))


@pytest.fixture(scope="module")
def schools():
    with pm.Model(coords={"school": [*"ABCDEFGH"]}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", mu, tau, dims="school")
        pm.Normal("y", theta, ERRORS, observed=EFFECTS, dims="school")
        return model, sample(0)


def test_the_schools_have_their_exact_elpd(schools):
    model, idata = schools
    wrapper = refit_wrapper(1, idata, model)
    for found in (az.loo_kfold(idata, wrapper, k=8), az.reloo(wrapper)):
        assert found.elpd == pytest.approx(exact_schools_elpd().sum(), abs=0.2)


def test_the_log_prior_is_pymcs_own(schools):
    model, idata = schools
    own = pm.stats.compute_log_prior(
        idata, model=model, extend_inferencedata=False, progressbar=False
    )
    found = add_log_prior(idata, model).log_prior
    assert {*found} == {*own}
    for name in own:
        np.testing.assert_allclose(found[name], own[name], 1e-6)
        assert found[name].coords.equals(own[name].coords)


def test_an_outlier_has_its_exact_elpd():
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 3) + pm.Normal("slope", 0, 3) * X
        pm.Normal("y", mean, 1, observed=OUTLYING)
    idata = sample(0, model)
    wrapper = refit_wrapper(1, idata, model)
    found = az.reloo(wrapper), az.loo_kfold(idata, wrapper, folds=ROWS % 3)
    for each, folds in zip(found, (ROWS, ROWS % 3), strict=True):
        exact = exact_line_elpd(X, OUTLYING, folds).sum()
        assert each.elpd == pytest.approx(exact, abs=0.3)


def test_a_bambi_result_leads_back_to_its_offsets_and_its_own_intercept():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(10, 1, 90), "g": np.arange(90) % 5})
    table["kind"] = pd.Categorical(rng.choice([*"abc"], 90))
    table["y"] = rng.normal(table["x"] + table["g"] / 3)
    model = bmb.Model("y ~ x + (0 + kind | g)", table)
    idata = add_log_prior(sample(0, model), model)
    term, sd = idata.posterior["kind|g"], idata.posterior["kind|g_sigma"]
    found = idata.log_prior["kind|g_offset"].transpose(*term.dims)
    np.testing.assert_allclose(found, stats.norm.logpdf(term / sd), 1e-6)
    found = az.loo_kfold(idata, refit_wrapper(1, idata, model), k=3)
    assert found.elpd == pytest.approx(az.loo(idata).elpd, rel=0.05)


def test_missing_counts_and_forecasts_are_drawn_after_the_fit():
    with pm.Model(coords={"year": [2030, 2031]}) as model:
        rate = pm.Gamma("rate", 2, 1)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Poisson("y", rate, observed=np.ma.masked_less([3, -1, 5, 4], 0))
        ahead = pm.Poisson("ahead", rate, dims="year")
        pm.Deterministic("total", pm.Normal("cost", ahead.sum(), 0.1))
        pm.Uniform("below", -1, ahead[0])
    idata = sample(0, model, log_evidence=True)
    assert_moments(draws(idata, "rate"), 14 / 4, 14**0.5 / 4)
    exact = stats.nbinom(14, 4 / 5)
    for values in (draws(idata, "y")[:, 1], draws(idata, "ahead")):
        assert_moments(values, exact.mean(), exact.std())
    assert (draws(idata, "y")[:, [0, 2, 3]] == [3, 5, 4]).all()
    assert idata.posterior["ahead"].year.values.tolist() == [2030, 2031]
    assert_moments(draws(idata, "total") - draws(idata, "ahead").sum(axis=1), 0, 0.1)
    assert (draws(idata, "below") < draws(idata, "ahead")[:, 0]).all()
    evidence = special.gammaln(14) - 14 * np.log(4) - special.gammaln([4, 6, 5]).sum()
    assert idata.posterior.attrs["log_evidence"] == pytest.approx(evidence, abs=0.02)
    assert [*add_log_prior(idata, model).log_prior] == ["rate"]


@pytest.mark.parametrize(
    "informant",
    [
        lambda count: pm.Normal("y", pm.Normal("between", count), observed=1),
        lambda count: pm.Potential("penalty", -1.0 * count),
        lambda count: pm.Normal(
            "cut", count, transform=pm.distributions.transforms.log
        ),
        lambda count: pm.Uniform(
            "narrowed",
            0,
            count + 2,
            default_transform=pm.distributions.transforms.Interval(0, 1),
            initval=0.5,
        ),
    ],
)
def test_a_discrete_variable_that_is_informed_is_refused(informant):
    with pm.Model() as model:
        informant(pm.Poisson("count", pm.Exponential("rate")))
    with pytest.raises(ValueError, match=r"'count' is discrete.*pymc_extras"):
        sample(0, model)
