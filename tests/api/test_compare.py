"""The other samplers, and ``compare``."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import posteriors
import pytest
from helpers import (
    POSTERIORDB,
    assert_moments,
    conjugate_regression,
    draws,
    needs_posteriordb,
    sample,
    sample_logdensity,
    with_warning,
)
from models import X, Y, line
from scipy.linalg import solve_discrete_lyapunov

from blackjax_asvgd import compare, plots

pytestmark = pytest.mark.slow

BASELINES = ["svgd", "mala", "nuts", "ula", "uld"]
MEAN, SD = conjugate_regression(X, Y)


@pytest.fixture(scope="module")
def report():
    reference = {"beta": np.random.default_rng(0).normal(MEAN, SD, (50_000, 2))}
    methods = ["asvgd", *BASELINES]
    options = {"num_particles": 256, "progress_bar": False}
    return compare(0, line, (X, Y), methods=methods, reference=reference, **options)


@pytest.mark.parametrize("method", ["asvgd", *BASELINES])
def test_each_method_is_right_and_its_row_says_how_right(report, method):
    result, row = report.results[method], report.to_dataframe().loc[method]
    beta = draws(result, "beta")
    assert_moments(beta, MEAN, SD)
    assert row["verdict"] == "ok" and method in str(report)
    assert row["mean_error"] == pytest.approx(
        max(abs(beta.mean(0) - MEAN) / SD), abs=0.01
    )
    assert row["sd_error"] == pytest.approx(max(abs(beta.std(0) / SD - 1)), abs=0.01)
    assert row["gradient_evaluations"] == result.posterior.attrs["gradient_evaluations"]
    assert row["compile_seconds"] > 0 and row["run_seconds"] > 0
    assert 0 < row["ksd"] < 0.15
    assert result.log_likelihood.y.shape == (4, 256, 30)


def test_all_methods_have_the_same_start(report):
    starts = [result.paths.beta.values[:, 0] for result in report.results.values()]
    assert all(np.array_equal(start, starts[0]) for start in starts)


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
def test_the_report_plots(report):
    ax = plots.plot_convergence(report, x="gradient_evaluations")
    assert [curve.get_label() for curve in ax.lines] == list(report.results)
    assert ax.lines[0].get_ydata()[-1] == report.to_dataframe()["ksd"].iloc[0]
    old = az.__version__.startswith("0.")
    az.plot_forest(
        list(report.results.values()) if old else report.results, var_names=["beta"]
    )
    assert any(ax.has_data() for ax in plt.gcf().axes)
    assert plots.plot_run(report.results["mala"])[-1].get_ylabel() == "acceptance rate"
    plt.close("all")


def normal(x, sd=3.0):
    return -0.5 * (x / sd) @ (x / sd)


def test_a_method_that_diverges_is_a_row():
    report = compare(
        0,
        normal,
        (3.0,),
        methods=["ula", "uld"],
        initial_position=np.zeros(2),
        step_sizes={"ula": 50.0},
        progress_bar=False,
    )
    assert report.to_dataframe()["verdict"].tolist() == ["diverged", "ok"]
    assert "smaller `step_size`" in str(report)


def stationary_variance(method, step_size, **options):
    options |= {"method": method, "step_size": step_size, "num_steps": 150}
    idata, warning = with_warning(
        sample_logdensity, 0, normal, np.zeros(2), num_particles=4096, **options
    )
    return draws(idata, "x").var() / 9, warning


def test_ula_has_its_known_bias_and_the_verdict_sees_it():
    variance, warning = stationary_variance("ula", 0.8)
    assert variance == pytest.approx(1 / (1 - 0.8 / 2), rel=0.025)
    assert "drifts" in warning


@pytest.mark.parametrize("options", [{}, {"friction": 2.0, "mass": 1.5}], ids=str)
def test_uld_has_its_known_bias(options):
    h, friction, mass = 0.7, options.get("friction", 1), options.get("mass", 1)
    update = [[1, h / mass], [-h, 1 - (friction * h + h**2) / mass]]
    expected = solve_discrete_lyapunov(np.array(update), np.diag([0, 2 * friction * h]))
    assert expected[0, 0] > 1.15
    variance, _ = stationary_variance("uld", h, **options)
    assert variance == pytest.approx(expected[0, 0], rel=0.025)


def autoregression_errors(method):
    model, data, reference = posteriors.load("arK", POSTERIORDB)
    idata, warning = with_warning(sample, 0, model, (data,), method=method)
    return *posteriors.errors(idata.posterior, reference)[:2], warning


@needs_posteriordb
@pytest.mark.parametrize("method", ["mala", "nuts", "ula", "uld"])
def test_mcmc_baselines_find_the_means_of_an_autoregression(method):
    assert autoregression_errors(method)[0] < 0.1


@needs_posteriordb
def test_plain_svgd_is_biased_on_an_autoregression_and_not_far_off_in_silence():
    mean_error, sd_error, warning = autoregression_errors("svgd")
    assert mean_error < 0.15 and sd_error > 0.1
    assert sd_error < 0.2 or "drifts by more than 0.1 sd" in warning


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["asvgd", "gibbs"]}, "'gibbs', which is unknown"),
        ({"methods": []}, "at least one"),
        ({"step_sizes": {"ula": 0.1}}, "only for those named"),
        ({"checkpoint": "run.npz"}, "no `checkpoint`"),
        ({"reference": {"beta": np.zeros(9)}}, "`reference` has the shapes"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(0, line, (X, Y), **options)
