"""The groups, attributes and labels that ArviZ and its users expect."""

import warnings
from typing import NamedTuple

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import sample
from models import EFFECTS, ERRORS, X, Y, line, schools

from blackjax_asvgd import add_posterior_predictive, add_prior_predictive
from blackjax_asvgd._frontends.numpyro.constants import constant_data
from blackjax_asvgd._result import build, groups_of

ROWS = [f"row {n}" for n in range(30)]
IS_OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def idata():
    fitted = sample(0, line, (X, Y), dims={"x": ["row"]}, coords={"row": ROWS})
    fitted.attrs["study"] = "pilot"
    replicated = add_posterior_predictive(1, fitted, line, (X, Y))
    return add_prior_predictive(2, replicated, line, (X,))


def test_the_arguments_that_are_not_observed_are_constant_data(idata):
    assert list(idata.constant_data.data_vars) == ["x"]
    np.testing.assert_array_equal(idata.constant_data["x"], X)
    assert list(idata.constant_data["x"].row.values) == ROWS


def test_constants_are_copies_of_the_numbers_by_their_paths():
    class Pair(NamedTuple):
        first: list
        second: list

    def model(table, pair, *rest, **options): ...

    table = pd.DataFrame({"x": X, "y": Y, "name": ROWS})
    pair = Pair([1, 2], [np.ones(2, np.float16), None])
    args = table, pair, X, jax.random.key(0), print
    found = constant_data(model, args, {"size": 3, "y": Y}, [Y.astype(np.float32)])
    assert {name: value.dtype.name for name, value in found.items()} == {
        "table.x": "float64",
        "pair.first": "int64",
        "pair.second.0": "float32",
        "rest.0": "float64",
        "size": "int64",
    }
    assert not np.shares_memory(found["rest.0"], X)


def test_attributes(idata):
    seconds = idata.posterior.attrs["sampling_time"]
    assert seconds > 0 and idata.sample_stats.attrs["sampling_time"] == seconds
    assert idata.attrs == {"study": "pilot"}


def test_predictions_have_their_own_groups_and_labels(idata):
    new = add_posterior_predictive(3, idata, line, (X + 5,), predictions=True)
    assert groups_of(new).keys() - groups_of(idata).keys() == {
        *("predictions", "predictions_constant_data")
    }
    assert new.posterior_predictive["y"].equals(idata.posterior_predictive["y"])
    beta = idata.posterior["beta"].values
    expected = beta[..., :1] + beta[..., 1:] * (X + 5)
    np.testing.assert_allclose(new.predictions["mean"], expected, atol=1e-4)
    np.testing.assert_array_equal(new.predictions_constant_data["x"], X + 5)
    for variable in (new.predictions["y"], new.predictions_constant_data["x"]):
        assert list(variable.row.values) == list(range(30))
    named = add_posterior_predictive(
        3, new, line, (X[:1],), predictions=True, coords={"row": ["next"]}
    )
    assert list(named.predictions["y"].row.values) == ["next"]


@pytest.mark.parametrize(
    ("args", "labels"), [((X,), ROWS), ((X, 0 * Y), ROWS), ((X[::-1], Y), range(30))]
)
def test_only_the_fitted_rows_keep_their_labels(idata, args, labels):
    group = add_posterior_predictive(3, idata, line, args).posterior_predictive
    assert list(group["y"].row.values) == list(labels)


def test_groups_keep_their_labels_as_long_as_their_effects_are_the_fitted_ones():
    idata = sample(0, schools, (EFFECTS, ERRORS), coords={"school": list("ABCDEFGH")})

    groups = groups_of(idata)
    new_schools = build(groups | {"posterior": groups["posterior"].drop_vars("z")})
    for fit, labels in (idata, "ABCDEFGH"), (new_schools, range(8)):
        new = add_posterior_predictive(
            0, fit, schools, (None, ERRORS), predictions=True
        )
        assert list(new.predictions["school"].values) == list(labels)


def test_loo_pit(idata):
    pit = np.asarray(az.loo_pit(idata, y="y") if IS_OLD else az.loo_pit(idata)["y"])
    below = (idata.posterior_predictive["y"] < Y).mean(["chain", "draw"])
    np.testing.assert_allclose(pit, below, atol=0.08)


def test_compare_prefers_the_model_with_the_right_predictor(idata):
    shuffled = np.random.default_rng(0).permutation(X)
    other = sample(0, line, (shuffled, Y), coords={"row": ROWS})
    # The wrong model's outliers trouble its importance sampling.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        table = az.compare({"shuffled": other, "right": idata})
    assert list(table.index) == ["right", "shuffled"]


PLOTS = (
    {
        "plot_ppc": {"num_pp_samples": 20},
        "plot_bpv": {},
        "plot_loo_pit": {"y": "y"},
    }
    if IS_OLD
    else {
        "plot_ppc_dist": {},
        "plot_ppc_interval": {},
        "plot_ppc_pit": {},
        "plot_ppc_tstat": {},
        "plot_loo_pit": {},
        "plot_prior_posterior": {"var_names": ["beta"]},
    }
)


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
@pytest.mark.parametrize("name", PLOTS)
def test_predictive_plots(idata, name):
    getattr(az, name)(idata, **PLOTS[name])
    assert any(ax.has_data() for ax in plt.gcf().axes)
    plt.close("all")
