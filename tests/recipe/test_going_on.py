"""Asking for more effective draws, and starting from a run on other data."""

import shutil

import helpers
import jax.numpy as jnp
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
from models import EFFECTS, ERRORS, X, Y, line, schools, schools_tau

from blackjax_asvgd import compare
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.modes import each_mode
from blackjax_asvgd._recipe.search.start import Start
from blackjax_asvgd._recipe.walkers.sampling import Sample

DATA = EFFECTS, ERRORS


def cost(idata):
    return idata.posterior.attrs["gradient_evaluations"]


def ess(idata):
    return min(idata.posterior.attrs[name] for name in ("ess_bulk", "ess_tail"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.npz"
    return sample(0, schools, DATA, checkpoint=path), path


@pytest.fixture
def no_new_start(monkeypatch):
    def forbid():
        monkeypatch.setattr(Start, "advance", None)
        monkeypatch.setattr(each_mode, "warm_up", None)

    return forbid


def test_going_on_costs_no_more_than_asking_at_once(finished, tmp_path, no_new_start):
    first, path = finished[0], shutil.copy(finished[1], tmp_path)
    at_once = sample(0, schools, DATA, min_ess=8000)
    no_new_start()
    later = sample(0, schools, DATA, min_ess=8000, checkpoint=path)
    assert ess(first) < 8000 <= ess(later) == ess(at_once)
    assert cost(first) < cost(later) < 1.1 * cost(at_once)
    assert_moments(draws(later, "tau"), *schools_tau(*DATA))
    for min_ess in (None, 8000):
        again = sample(0, schools, DATA, min_ess=min_ess, checkpoint=path)
        assert cost(again) == cost(later)


def test_kept_draws_are_replaced_if_the_longer_history_differs(finished, tmp_path):
    path = tmp_path / "run.npz"
    with np.load(finished[1]) as stored:
        entries = dict(stored)
    entries["cloud/position"][..., 0] += 1  # mu, by 0.3 sd
    np.savez(path, **entries)
    idata = sample(0, schools, DATA, min_ess=8000, checkpoint=path)
    assert abs(idata.posterior.mu.mean() - finished[0].posterior.mu.mean()) < 0.15


def test_going_on_outlasts_ctrl_c_and_other_var_names(finished, tmp_path, monkeypatch):
    options = {"min_ess": 8000, "checkpoint": shutil.copy(finished[1], tmp_path)}
    with monkeypatch.context() as patch:
        interrupt_at(patch, Sample, 2)
        _, warning = with_warning(sample, 0, schools, DATA, **options)
    assert "interrupted" in warning
    monkeypatch.setattr(Start, "advance", None)
    idata = sample(0, schools, DATA, var_names="tau", **options)
    assert ess(idata) >= 8000 and [*idata.posterior] == ["tau"]


def banana(x):
    return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 0.2


def test_the_remedy_for_too_few_draws_works(tmp_path, monkeypatch, no_new_start):
    for name in ("IN_A_ROW", "IN_A_ROW_FOR_A_VERDICT", "IN_A_ROW_BEFORE_GIVING_UP"):
        monkeypatch.setattr(budgets, name, getattr(budgets, name) // 20)
    options = {"checkpoint": tmp_path / "run.npz", "reparameterize": False}
    options["record_every"] = 2
    call = sample_logdensity, 0, banana, np.zeros(2)
    first, warning = with_warning(*call, **options)
    assert "did not settle" in warning and "`min_ess=1000`" in warning
    no_new_start()
    later, _ = with_warning(*call, min_ess=1000, **options)
    assert ess(first) < 500 and ess(later) >= 1000
    assert not later.posterior.x.equals(first.posterior.x)
    steps = later.posterior.attrs["num_steps"]
    assert later.trace.sizes["iteration"] == steps
    assert later.paths.sizes["iteration"] == 1 + steps // 2
    assert later.trace.gradient_evaluations.min() > cost(first)


def test_a_min_ess_beyond_the_budget_is_warned_of_if_asked_for(monkeypatch, tmp_path):
    monkeypatch.setattr(Sample, "_goals", _without_patience(Sample._goals))
    call, path = (sample, 0, line, (X, Y)), tmp_path / "run.npz"
    first, warning = with_warning(*call, min_ess=20_000, checkpoint=path)
    assert "`min_ess=20000` was beyond" in warning and "settle" not in warning
    content = sample(0, line, (X, Y), checkpoint=path)
    assert content.posterior.attrs["verdict"] == "ok"
    again, same = with_warning(*call, min_ess=20_000, checkpoint=path)
    assert same == warning and cost(again) == cost(content) == cost(first)


def _without_patience(goals):
    return lambda *args: goals(*args)._replace(patience=0)


def two_modes(x, weight=0.3):
    return jnp.logaddexp(
        jnp.log(weight) - (x + 8) ** 2 / 2, jnp.log(1 - weight) - (x - 8) ** 2 / 2
    )


def test_several_modes_go_on_and_start_warm(tmp_path, no_new_start):
    path = tmp_path / "run.npz"
    sample_logdensity(0, two_modes, 0.0, checkpoint=path)
    other = sample_logdensity(0, lambda x: two_modes(x, 0.6), 0.0, warm_start=path)
    assert np.mean(draws(other, "x") < 0) == pytest.approx(0.6, abs=0.02)
    no_new_start()
    later = sample_logdensity(0, two_modes, 0.0, checkpoint=path, min_ess=6000)
    assert ess(later) >= 6000
    assert np.mean(draws(later, "x") < 0) == pytest.approx(0.3, abs=0.02)


def test_only_the_check_of_another_method_goes_on(tmp_path, no_new_start):
    options = {"checkpoint": tmp_path / "run.npz", "refresh": False}
    first = sample(0, line, (X, Y), **options)
    warm = sample(
        0, line, (X, Y + 0.01), refresh=False, warm_start=tmp_path / "run.npz"
    )
    assert warm.posterior.attrs["warm_start"] == "particles"
    assert_moments(
        draws(warm, "beta"), *helpers.conjugate_regression(X, Y + 0.01), 0.03
    )
    no_new_start()
    later = sample(0, line, (X, Y), min_ess=4000, **options)
    assert ess(first) < 4000 <= ess(later)
    xr.testing.assert_equal(later.posterior.beta, first.posterior.beta)


@pytest.mark.parametrize(
    ("name", "logdensity", "position", "mean", "options"),
    [
        ("v1", lambda x: -((x - 2) @ (x - 2)) / 2, np.zeros(2), 2, {"num_chains": 2}),
        ("v2", lambda x: -(x**2) / 2, 0.0, 0, {"num_particles": 128}),
    ],
)
def test_an_older_finished_file_goes_on_from_its_particles(
    name, logdensity, position, mean, options, tmp_path
):
    path = shutil.copy(helpers.DATA / f"checkpoint_{name}_finished.npz", tmp_path)
    warm = sample_logdensity(0, logdensity, position, warm_start=path)
    later = sample_logdensity(
        7, logdensity, position, checkpoint=path, min_ess=5000, **options
    )
    assert ess(later) >= 5000
    for idata in (warm, later):
        assert_moments(draws(idata, "x"), mean, 1, 0.03)


def test_a_warm_start_saves_gradients_and_only_reads(finished, no_new_start):
    data, before = (
        (EFFECTS + np.linspace(-0.5, 0.5, 8), ERRORS),
        finished[1].read_bytes(),
    )
    cold = sample(1, schools, data)
    no_new_start()
    warm = sample(1, schools, data, warm_start=finished[1], record_every=2)
    assert warm.posterior.attrs["warm_start"] == "walkers"
    assert cost(warm) < 0.75 * cost(cold)
    assert_moments(draws(warm, "tau"), *schools_tau(*data))
    assert warm.paths.sizes["iteration"] == 1 + warm.posterior.attrs["num_steps"] // 2
    assert finished[1].read_bytes() == before


@pytest.mark.parametrize(("factor", "used"), [(1.5, "walkers"), (8, "nothing")])
def test_a_warm_start_is_right_on_data_that_has_moved(finished, factor, used):
    data = factor * EFFECTS, ERRORS
    idata = sample(1, schools, data, warm_start=finished[1], num_chains=3)
    assert idata.posterior.attrs["warm_start"] == used
    assert_moments(draws(idata, "tau"), *schools_tau(*data))


def test_a_warm_start_finds_a_new_mode(tmp_path):
    path = tmp_path / "run.npz"
    sample_logdensity(0, lambda x: two_modes(x, 0.0), 0.0, checkpoint=path)
    idata = sample_logdensity(0, two_modes, 0.0, warm_start=path)
    assert np.mean(draws(idata, "x") < 0) == pytest.approx(0.3, abs=0.02)


def test_a_warm_run_can_be_resumed(finished, tmp_path, monkeypatch):
    call = sample, 1, schools, (EFFECTS + 1, ERRORS)
    unbroken, _ = with_warning(*call, warm_start=finished[1])
    options = {"warm_start": finished[1], "checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as patch:
        interrupt_at(patch, Sample, 1)
        with_warning(*call, **options)
    resumed, _ = with_warning(*call, **options)
    xr.testing.assert_equal(resumed.posterior.tau, unbroken.posterior.tau)


def test_a_warm_start_from_another_shape_of_the_same_size_is_refused(tmp_path):
    def model(shape):
        numpyro.sample("x", dist.Normal().expand(shape).to_event(2))

    sample(0, model, ((1, 2),), checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match=r"shape \[1, 2\] for the site 'x'.*\[2, 1\]"):
        sample(0, model, ((2, 1),), warm_start=tmp_path / "run.npz")


def test_a_bad_warm_start_is_refused(finished, tmp_path):
    path, notes = finished[1], tmp_path / "notes"
    notes.write_text("mine")
    for args, options, message in [
        ((line, (X, Y)), {}, r"latent sites \['mu', 'tau', 'z'\].*\['beta'\]"),
        ((schools, (EFFECTS[1:], ERRORS[1:])), {}, r"shape \[8\] for the site 'z'"),
        ((schools, DATA), {"checkpoint": path}, "only read"),
        ((schools, DATA), {"initial_values": {"mu": 0.0}}, "only one"),
        ((schools, DATA), {"warm_start": tmp_path / "none"}, "not a file"),
        ((schools, DATA), {"warm_start": notes}, "not a checkpoint"),
        ((schools, DATA), {"min_ess": 0}, "`min_ess` must be a positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample(0, *args, **{"warm_start": path} | options)
    with pytest.raises(TypeError, match="no `warm_start`"):
        compare(0, schools, DATA, warm_start=path)
