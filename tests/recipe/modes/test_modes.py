"""Several modes get their true weights, or a warning says why not."""

import functools

import arviz as az
import jax
import jax.numpy as jnp
import multimodal
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from helpers import (
    assert_moments,
    draws,
    interrupt_at,
    sample,
    sample_logdensity,
    with_warning,
)
from jax.scipy.stats import norm
from scipy import special, stats

from blackjax_asvgd._checks import check_borders, check_weights
from blackjax_asvgd._fitting import estimate_whitening
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.modes import survey
from blackjax_asvgd._recipe.modes.bridge import Mass, bridge
from blackjax_asvgd._recipe.modes.sharing import weights_of
from blackjax_asvgd._recipe.modes.weigh import Weigh
from blackjax_asvgd._recipe.polish.stage import Polish
from blackjax_asvgd._recipe.territories import Territories
from blackjax_asvgd._recipe.walkers.sampling import Sample

pytestmark = pytest.mark.slow


@functools.cache
def fit(name):
    case = multimodal.CASES[name](np.random.default_rng(5))
    idata = sample(
        5, case.model, relabel=False, log_evidence=True, log_likelihood=False
    )
    return case, idata, {name: draws(idata, name) for name in idata.posterior}


def mixture(means, weights, sds=1.0):
    def logdensity(p):
        modes = norm.logpdf(p["split"], jnp.array(means), jnp.array(sds))
        return jax.nn.logsumexp(modes, b=jnp.array(weights)) + norm.logpdf(p["plain"])

    return logdensity, {"split": 0.0, "plain": 0.0}


@pytest.mark.parametrize(
    "name",
    [
        *("two_gaussians_2", "two_gaussians_64", "narrow_beside_wide"),
        *("squared_location", "four_wells", "three_components", "forty_gaussians"),
        "sinusoid",
    ],
)
def test_the_weights_and_the_evidence_are_right(name):
    case, idata, values = fit(name)
    worst, total_variation, num_empty = multimodal.weight_errors(case, values)
    assert worst < 0.015 and total_variation < 0.04 and num_empty == 0
    if case.log_evidence is not None:
        found = idata.posterior.attrs["log_evidence"]
        assert found == pytest.approx(case.log_evidence, abs=0.05)


def test_every_chain_has_each_modes_share_and_the_draws_are_labelled(tmp_path):
    _, idata, values = fit("two_gaussians_64")
    idata.to_netcdf(tmp_path / "modes.nc")
    idata = az.from_netcdf(str(tmp_path / "modes.nc"))
    attributes, modes = idata.posterior.attrs, idata.sample_stats["mode"].values
    assert attributes["num_modes"] == 2
    np.testing.assert_allclose(attributes["mode_weights"], [0.8, 0.2], atol=0.005)
    assert np.all(
        (attributes["mode_weights_se"] > 0) & (attributes["mode_weights_se"] < 0.01)
    )
    np.testing.assert_allclose(modes.mean(axis=1), 0.2, atol=0.005)
    assert float(az.rhat(idata)["x"].max()) < 1.01
    # Unpolished, the lighter mode's worst mean would be about 0.12 off.
    for mode, mean in enumerate([2, -2]):
        assert_moments(values["x"][modes.ravel() == mode], mean, 1, 0.04)
    terms = stats.norm.logpdf(values["x"][:, None], [[2], [-2]]).sum(axis=-1)
    exact = special.logsumexp(terms, b=[0.8, 0.2], axis=1)
    np.testing.assert_allclose(
        idata.sample_stats["lp"].values.ravel(), exact, atol=0.01
    )


def test_modes_that_touch_keep_the_mass_between_them():
    along = fit("two_gaussians_2")[2]["x"].sum(axis=1) / np.sqrt(2)
    exact = stats.norm.cdf(1.5, 8**0.5) - stats.norm.cdf(-1.5, 8**0.5)
    assert np.mean(np.abs(along) < 1.5) == pytest.approx(exact, abs=0.01)


def test_only_mirror_images_are_called_so():
    attributes = fit("three_components")[1].posterior.attrs
    assert "6 of them are mirror images" in attributes["mode_note"]
    for name in ("two_gaussians_2", "squared_location", "forty_gaussians"):
        assert "mirror" not in fit(name)[1].posterior.attrs["mode_note"]


@pytest.mark.parametrize(
    ("means", "weights", "sds"),
    [
        ([0.0, 25.0], [0.9, 0.1], [1.0, 1.0]),
        ([-5.0, 5.0], [0.98, 0.02], [1.0, 1.0]),
        ([500.0, 1500.0], [0.6, 0.4], [20.0, 20.0]),
        ([0.0, 8.0], [0.7, 0.3], [2.0, 0.1]),
    ],
)
def test_a_plain_density_gets_its_weights_and_a_note(means, weights, sds, capsys):
    idata = sample_logdensity(0, *mixture(means, weights, sds), progress_bar=True)
    attributes = idata.posterior.attrs
    np.testing.assert_allclose(attributes["mode_weights"], weights, atol=0.005)
    assert "most in 'split', and" in attributes["mode_note"]
    assert attributes["mode_note"] in capsys.readouterr().err
    assert "log_evidence" not in attributes


def test_one_mode_has_no_labels():
    idata = sample_logdensity(0, *mixture([0.0, 1.0], [0.5, 0.5], [1.0, 1.0]))
    assert "mode" not in idata.sample_stats and "num_modes" not in idata.posterior.attrs


def test_climbs_that_float32_stalls_do_not_prolong_the_search():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(1000), rng.normal(70, 4, 1000)])
    y = rng.normal(design @ [-60_000, 1200], 20_000)

    def logdensity(x):
        return norm.logpdf(y, design @ x[:2], jnp.exp(x[2])).sum()

    attrs = sample_logdensity(0, logdensity, np.zeros(3)).posterior.attrs
    assert attrs["gradient_evaluations"] < 45_000


def test_a_ring_is_one_mode():
    idata = sample_logdensity(
        0, lambda x: -2 * (jnp.linalg.norm(x) - 4) ** 2, np.zeros(2)
    )
    assert "mode" not in idata.sample_stats
    assert_moments(draws(idata, "x"), 0, np.sqrt((16 + 3 / 4) / 2))


def test_the_far_tail_of_a_non_centred_scale_is_no_mode(float64):
    rng = np.random.default_rng(16)
    x, group = 0.3 * rng.normal(size=(120, 4)), rng.integers(0, 6, 120)
    y = rng.poisson(np.exp(1 + x[:, 0] + 0.15 * rng.normal(size=6)[group]))

    def model():
        intercept = numpyro.sample("intercept", dist.Normal(0, 10))
        slopes = numpyro.sample("slopes", dist.Normal(0, 15).expand([4]))
        scale = numpyro.sample("scale", dist.HalfNormal(10))
        effects = scale * numpyro.sample("z", dist.Normal().expand([6]))
        rate = jnp.exp(intercept + x @ slopes + effects[group])
        numpyro.sample("y", dist.Poisson(rate), obs=y)

    assert "mode" not in sample(16, model).sample_stats


def test_each_mode_of_a_hierarchy_is_re_centred_and_weighed():
    y = 2 + np.random.default_rng(0).normal(size=30)

    def model():
        root = numpyro.sample("root", dist.Normal(0.5, 1.5))
        tau = numpyro.sample("tau", dist.HalfNormal())
        with numpyro.plate("group", len(y)):
            theta = numpyro.sample("theta", dist.Normal(root**2, tau))
            numpyro.sample("y", dist.Normal(theta), obs=y)

    root, tau = np.meshgrid(np.linspace(-3, 3, 600), (np.arange(300) + 0.5) / 100)
    terms = stats.norm.logpdf(y[:, None, None], root**2, np.hypot(1, tau)).sum(axis=0)
    weights = special.softmax(terms + stats.norm.logpdf(root, 0.5, 1.5) - tau**2 / 2)
    idata = sample(0, model)
    assert "theta" in idata.posterior.attrs["reparameterized"]
    positive = np.mean(draws(idata, "root") > 0)
    assert positive == pytest.approx(weights[root > 0].sum(), abs=0.015)


def test_the_bottom_of_a_rugged_bowl_is_found():
    def ripples(x, xp=jnp):
        return 40 * (xp.cos(2 * np.pi * x) - 1) - 9 * (x - 1) ** 2

    idata = sample_logdensity(0, lambda x: ripples(x).sum(), np.zeros(4))
    x = np.linspace(0.5, 1.5, 1000)
    sd = np.sqrt(special.softmax(ripples(x, np)) @ (x - 1) ** 2)
    values = draws(idata, "x")
    is_lowest = np.all(np.abs(values - 1) < 0.5, axis=1)
    assert is_lowest.mean() > 0.99
    assert_moments(values[is_lowest], 1, sd)


def test_more_effort_finds_a_far_mode():
    """It differs in both coordinates, so no scan along one of them meets it."""

    def logdensity(x):
        return jnp.logaddexp(-x @ x / 2, -(x - 3000) @ (x - 3000) / 2)

    target = logdensity, np.zeros(2)
    assert "mode" not in sample_logdensity(0, *target).sample_stats
    idata = sample_logdensity(0, *target, search_effort=30)
    np.testing.assert_allclose(idata.posterior.attrs["mode_weights"], 0.5, atol=0.005)


@pytest.mark.parametrize("effort", [0.5, "more", np.nan])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(ValueError, match=r"`search_effort`.*at least 1"):
        sample_logdensity(0, lambda x: -(x**2), 0.0, search_effort=effort)


def test_too_many_modes_warn(monkeypatch):
    monkeypatch.setattr(survey, "_FEW_MODES", 2)  # only to save time
    case = multimodal.CASES["sixteen_wells"](None)
    _, warning = with_warning(sample, 0, case.model, log_evidence=True)
    assert "too many modes" in warning and "evidence" in warning


def test_walkers_that_fail_to_mix_report_no_mode(monkeypatch):
    """Hills along a thin ridge are out of their reach only because they are slow."""
    monkeypatch.setattr(budgets, "IN_A_ROW_BEFORE_GIVING_UP", 300)  # only to save time
    monkeypatch.setattr(budgets, "IN_A_ROW_FOR_A_VERDICT", 300)

    def ring(x):
        return -(((jnp.linalg.norm(x) - 1) / 3e-4) ** 2) / 2 + x[0]

    idata, warning = with_warning(sample_logdensity, 0, ring, np.ones(3))
    assert "did not settle" in warning or "disagree" in warning
    assert "search found" not in warning and "num_modes" not in idata.posterior.attrs


def test_another_method_warns_of_modes():
    target = mixture([-6.0, 6.0], [0.8, 0.2], [1.0, 1.0])
    _, warning = with_warning(sample_logdensity, 0, *target, method="mala")
    assert "mode" in warning and "'split'" in warning and "'plain'" not in warning


def test_doubtful_weights_warn():
    assert not [*check_weights(np.array([0.003, 0.003]))]
    assert [*check_weights(np.array([0.05, np.nan]))]
    assert not [*check_borders(np.array([[0.7, 0.05], [0.05, 0.2]]))]
    (text,) = check_borders(np.array([[0.7, 0.05], [0.0, 0.25]]))
    assert "told apart" in text


@pytest.mark.parametrize("stage", [Sample, Weigh, Polish])
def test_a_run_with_modes_resumes_exactly(stage, tmp_path, monkeypatch):
    target = mixture([-2.5, 2.5], [0.7, 0.3], [1.0, 1.0])
    unbroken = sample_logdensity(0, *target, log_evidence=True)
    options = {"checkpoint": tmp_path / "run.npz", "log_evidence": True}
    with monkeypatch.context() as patch:
        interrupt_at(patch, stage)  # each takes one round for each of these modes
        assert (
            "interrupted" in with_warning(sample_logdensity, 0, *target, **options)[1]
        )
    for _ in ("resumed", "finished"):
        idata = sample_logdensity(0, *target, **options)
        for group in ("posterior", "sample_stats"):
            xr.testing.assert_equal(idata[group], unbroken[group])
        for name in ("mode_weights", "log_evidence", "mode_note"):
            assert np.array_equal(
                idata.posterior.attrs[name], unbroken.posterior.attrs[name]
            )


@pytest.mark.parametrize("dimension", [2, 12])
def test_territories_share_out_the_space_smoothly(dimension):
    rng, gaussians = np.random.default_rng(0), []
    for _ in range(3):
        root = np.eye(dimension) + 0.2 * rng.normal(size=(dimension, dimension))
        white = rng.normal(size=(100, dimension))
        position = 2 * rng.normal(size=dimension) + white @ root
        gaussians.append(estimate_whitening(position, -white @ np.linalg.inv(root).T))
    among = Territories(gaussians, [0.0, -1.0, -2.0], np.zeros(0, int))
    points, step = (
        3 * rng.normal(size=(200, dimension)),
        1e-6 * rng.normal(size=dimension),
    )
    np.testing.assert_allclose(np.exp(among.log_shares(points)).sum(axis=1), 1)
    rise = (among.log_shares(points + step) - among.log_shares(points - step)) / 2
    for mode in range(3):
        np.testing.assert_allclose(
            among.gradient(points, mode) @ step, rise[:, mode], atol=1e-10
        )


def test_a_mode_whose_bridge_failed_is_not_taken_to_be_light():
    """Its true log mass is about 0, but one walker is lost and most proposals miss."""
    rng = np.random.default_rng(0)
    at_walkers = rng.normal(3, 1, (64, 32)) - 500 * (np.arange(64) == 0)[:, None]
    at_proposals = 6 - rng.exponential(3000, 2048)
    weights, errors = weights_of([bridge(at_walkers, at_proposals), Mass(-3, 0.03)])
    assert weights[0] < 0.01
    assert "did not settle" in next(check_weights(errors))
