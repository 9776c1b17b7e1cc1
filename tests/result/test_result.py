"""The result of ``sample``, in ArviZ's hands."""

import sys

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from helpers import assert_moments, draws, sample, sample_logdensity
from models import EFFECTS, ERRORS, schools, schools_tau
from scipy import stats

import blackjax_asvgd
from blackjax_asvgd import plots
from blackjax_asvgd._result import containers

DATA = EFFECTS, ERRORS
NAMES = list("ABCDEFGH")


@pytest.fixture(scope="module")
def idata():
    return sample(0, schools, DATA, coords={"school": NAMES}, record_every=4)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_it_is_arvizs_own_type(idata):
    old = az.__version__.startswith("0.")
    assert isinstance(idata, az.InferenceData if old else xr.DataTree)


def test_the_posterior_is_constrained_and_right(idata):
    mu, tau, z = (draws(idata, name) for name in ("mu", "tau", "z"))
    assert tau.min() > 0
    assert_moments(tau, *schools_tau(*DATA))
    expected = mu[:, None] + tau[:, None] * z
    np.testing.assert_allclose(draws(idata, "theta"), expected, atol=1e-4)


def test_dims_follow_plates_and_coords(idata):
    assert list(idata.posterior.data_vars) == ["mu", "tau", "z", "theta"]
    for variable in (idata.posterior.z, idata.posterior.theta, idata.log_likelihood.y):
        assert variable.dims == ("chain", "draw", "school")
        assert list(variable.school.values) == NAMES
    np.testing.assert_array_equal(idata.observed_data.y, EFFECTS)
    assert idata.observed_data.y.dims == ("school",)


def test_log_densities_belong_to_the_draws(idata):
    mu, tau, z, theta = (idata.posterior[name].values for name in idata.posterior)
    pointwise = stats.norm.logpdf(EFFECTS, theta, ERRORS)
    np.testing.assert_allclose(idata.log_likelihood.y, pointwise, atol=1e-4)
    joint = pointwise.sum(-1) + stats.norm.logpdf(z).sum(-1) + np.log(tau)
    joint += stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5)
    np.testing.assert_allclose(idata.sample_stats.lp, joint, atol=1e-3)


def test_attributes_and_trace(idata):
    attrs = idata.posterior.attrs
    assert attrs["verdict"] == "ok"
    assert idata.trace.force_norm.shape == (4, attrs["num_steps"])
    assert attrs["num_steps"] < attrs["sequential_gradient_evaluations"] <= 2000
    # A last cloud whose gradients were extrapolated is evaluated after its step.
    later = attrs["gradient_evaluations"] - int(idata.trace.gradient_evaluations.max())
    assert later in (0, idata.sample_stats.lp.size)
    assert list(idata.paths.iteration) == list(range(0, attrs["num_steps"] + 1, 4))


def test_summary(idata):
    summary = az.summary(idata, round_to="none")
    assert not summary.isna().any(axis=None)
    assert summary["r_hat"].max() < 1.01


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo(idata):
    loo = az.loo(idata)
    elpd = loo.elpd_loo if az.__version__.startswith("0.") else loo.elpd
    assert elpd == pytest.approx(-30.7, abs=0.4)


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
@pytest.mark.parametrize("plot", [az.plot_trace, az.plot_pair])
def test_arviz_plots(idata, plot):
    plot(idata, var_names=["mu", "tau"])
    assert any(ax.has_data() for ax in plt.gcf().axes)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_netcdf_round_trip(idata, tmp_path):
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = containers.groups_of(az.from_netcdf(str(tmp_path / "fit.nc")))
    saved = containers.groups_of(idata)
    assert loaded.keys() == saved.keys()
    for name, group in saved.items():
        xr.testing.assert_identical(loaded[name], group)


def test_plot_paths_of_a_result(idata):
    ax = plots.plot_paths(idata, variables=["tau", "z[1]"], max_paths=7)
    lines, _, ends = ax.collections
    assert len(lines.get_paths()) == 7
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("tau", "z[1]")
    np.testing.assert_allclose(ends.get_offsets()[:, 0], draws(idata, "tau"))
    with pytest.raises(ValueError, match="Name two coordinates"):
        plots.plot_paths(idata, variables=["tau", "z"])


def test_plot_run(idata):
    axes = plt.subplots(3)[1]
    assert plots.plot_run(idata, axes=axes) == list(axes)
    assert [ax.get_ylabel() for ax in axes] == ["force norm", "step size", "restarts"]
    np.testing.assert_array_equal(
        axes[1].lines[2].get_ydata(), idata.trace.step_size[2]
    )


@pytest.mark.parametrize("make_key", [int, jax.random.key, jax.random.PRNGKey])
def test_the_same_key_gives_the_same_result(idata, make_key):
    again = sample(make_key(0), schools, DATA)
    np.testing.assert_array_equal(again.posterior.theta, idata.posterior.theta)


def test_another_key_gives_another_result(idata):
    assert (
        sample(1, schools, DATA).posterior.mu.values != idata.posterior.mu.values
    ).all()


def test_num_steps_overrides_the_stopping_rule():
    assert sample(0, schools, DATA, num_steps=45).trace.sizes["iteration"] == 45


@pytest.mark.parametrize(
    ("options", "is_a_terminal", "shown"),
    [({}, True, True), ({}, False, False), ({"progress_bar": False}, True, False)],
)
def test_progress_bar(capsys, monkeypatch, options, is_a_terminal, shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_a_terminal)
    blackjax_asvgd.sample(0, schools, DATA, **options)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("done" in err and "steps" in err) if shown else err == ""


def test_nested_plates_merge_with_the_users_dims():
    def model():
        with numpyro.plate("group", 2, dim=-2), numpyro.plate("item", 3, dim=-1):
            w = numpyro.sample("w", dist.Normal().expand([2]).to_event(1))
            numpyro.deterministic("total", w.sum(axis=-1))
        numpyro.deterministic("first", w[0, 0])

    dims = {"w": ["side"], "first": ["side"]}
    posterior = sample(0, model, dims=dims, coords={"side": ["l", "r"]}).posterior
    assert posterior["w"].dims[2:] == ("group", "item", "side")
    assert posterior["total"].dims[2:] == ("group", "item")
    assert list(posterior["first"].side.values) == ["l", "r"]


def test_a_log_density_on_a_pytree():
    def logdensity(p):
        return -0.5 * ((p["a"] - 3) ** 2 + ((p["b"][0] / 20) ** 2).sum())

    result = sample_logdensity(0, logdensity, {"a": 0.0, "b": [np.zeros((2, 1))]})
    assert_moments(draws(result, "a"), 3, 1, 0.03)
    assert_moments(draws(result, "b.0"), np.zeros((2, 1)), 20, 0.03)
