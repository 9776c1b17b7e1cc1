"""The polish makes the draws more precise than Monte Carlo, and does no harm."""

import jax.numpy as jnp
import numpy as np
import pytest
from exact_targets import TARGETS
from helpers import assert_moments, draws, sample_logdensity, with_warning
from precision import independent_errors
from scipy import stats

# Over the errors of independent draws: means, sds, quantiles and correlations.
LIMITS = np.array([0.3, 0.4, 0.7, 1.2])


def error_ratios(name, dimension):
    target = TARGETS[name](dimension, np.random.default_rng(5))
    found = draws(sample_logdensity(5, target.logdensity, np.zeros(dimension)), "x")
    errors = target.summary.squared_errors(found)
    return np.sqrt(errors / independent_errors(target, len(found)))


def test_with_many_particles_it_sharpens_the_correlations_too():
    assert (error_ratios("regression", 40) < [*LIMITS[:3], 0.4]).all()


@pytest.mark.parametrize("name", ["log odds", "skewed chain"])
def test_with_few_particles_for_each_dimension_it_still_beats_monte_carlo(name):
    assert (error_ratios(name, 300) < LIMITS).all()


def test_walkers_that_were_still_spreading_do_not_mislead_its_guard(float64):
    """A common factor in many dimensions starts far too narrow."""
    target = TARGETS["log odds"](1000, np.random.default_rng(0))
    x = draws(sample_logdensity(1, target.logdensity, np.zeros(1000)), "x")
    assert_moments(x, target.summary.mean, target.summary.sd, 0.04)


@pytest.fixture(scope="module")
def normal():
    return sample_logdensity(0, lambda x: -x @ x / 2, np.zeros(100))


def test_the_joint_distribution_keeps_its_shape(normal):
    x = draws(normal, "x")
    assert stats.kstest(np.sum(x**2, axis=1), stats.chi2(100).cdf).statistic < 0.04
    along = x @ np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    assert np.mean(along**4) == pytest.approx(3, abs=0.05)


def test_a_linear_gradient_is_mostly_extrapolated_but_lp_is_true(normal):
    counts = normal.trace["gradient_evaluations"].values[0]
    assert np.mean(np.diff(counts) > 0) < 0.4
    lp = -np.sum(draws(normal, "x") ** 2, axis=1) / 2
    np.testing.assert_allclose(normal.sample_stats["lp"].values.ravel(), lp, rtol=1e-5)


def test_it_stops_when_it_no_longer_helps(normal):
    attrs = normal.posterior.attrs
    assert 4 <= attrs["polish_steps"] <= attrs["num_steps"] < 20


def test_steps_that_do_harm_are_thrown_away():
    idata = sample_logdensity(0, lambda x: -x @ x / 2, np.zeros(100), step_size=30.0)
    assert idata.posterior.attrs["polish_steps"] == 0
    assert_moments(draws(idata, "x"), 0, 1)


def test_it_does_not_push_the_draws_through_a_wall():
    def half_normal(x):
        return jnp.where((x > 0).all(), -x @ x / 2, -jnp.inf)

    idata, _ = with_warning(sample_logdensity, 0, half_normal, np.ones(2))
    assert draws(idata, "x").min() > 0
    assert_moments(draws(idata, "x"), stats.halfnorm.mean(), stats.halfnorm.std())
