"""Storing only some variables."""

import jax
import numpy as np
import numpyro
import pytest
import xarray as xr
from helpers import sample, sample_logdensity, with_warning
from models import EFFECTS, ERRORS, X, Y, line, schools

from blackjax_asvgd import add_posterior_predictive, compare

DATA = EFFECTS, ERRORS


def test_the_stored_variables_are_those_of_a_whole_run():
    whole = sample(0, schools, DATA)
    part = sample(0, schools, DATA, var_names=["theta", "tau"], record_every=4)
    assert {*part.posterior} == {"theta", "tau"} and [*part.paths] == ["tau"]
    xr.testing.assert_equal(part.posterior.theta, whole.posterior.theta)
    xr.testing.assert_equal(part.log_likelihood.y, whole.log_likelihood.y)
    with pytest.warns(UserWarning, match="left out by `var_names`") as caught:
        add_posterior_predictive(0, part, schools, DATA)
    assert [str(warning.message).split("'")[1] for warning in caught] == ["mu", "z"]


def test_a_site_that_is_left_out_is_not_computed():
    batches = []

    def model():
        line(X, Y)
        beta = numpyro.sample("other", numpyro.distributions.Normal())
        numpyro.deterministic(
            "dear",
            jax.pure_callback(
                lambda x: batches.append(x.size) or x,
                jax.ShapeDtypeStruct((), beta.dtype),
                jax.lax.stop_gradient(beta),
                vmap_method="expand_dims",
            ),
        )

    assert [*sample(0, model, var_names="beta").posterior] == ["beta"]
    assert sum(batches) < 10  # for reading the model


def test_the_checks_see_the_sites_that_are_left_out():
    def logdensity(x):
        return -(x["a"] ** 2) - (x["b"] + x["c"]) ** 2

    position = dict.fromkeys("abc", 0.0)
    idata, text = with_warning(
        sample_logdensity, 0, logdensity, position, var_names="a"
    )
    assert [*idata.posterior] == ["a"] and "'b'" in text


@pytest.mark.parametrize(
    ("var_names", "error"),
    [(["y"], ValueError), (["tau", "t"], ValueError), ([], ValueError), (3, TypeError)],
)
def test_bad_names_get_a_list_of_the_known_ones(var_names, error):
    with pytest.raises(error, match=r"`var_names`.*\['mu', 'tau', 'z', 'theta'\]"):
        sample(0, schools, DATA, var_names=var_names)


def test_compare_measures_the_stored_variables():
    noise = np.random.default_rng(0).normal(size=100_000)
    report = compare(
        0,
        lambda x: -(x["a"] ** 2 + x["b"] ** 2) / 2,
        methods="asvgd",
        initial_position={"a": 0.0, "b": 0.0},
        reference={"a": noise, "b": noise + 5},
        var_names=["a"],
        progress_bar=False,
    )
    assert report.to_dataframe()["mean_error"].item() < 0.03
