"""With no options the result is right, or a warning says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import posteriors
import pytest
from helpers import (
    assert_moments,
    draws,
    load_posterior,
    needs_posteriordb,
    sample,
    sample_logdensity,
    with_warning,
)
from jax.scipy.stats import norm
from models import EFFECTS, ERRORS, schools, schools_tau

pytestmark = pytest.mark.slow


def check_posterior(name, limit=0.1):
    model, data, reference = load_posterior(name)
    posterior = sample(0, model, (data,), log_likelihood=False).posterior
    assert (posteriors.errors(posterior, reference) <= [limit, limit, 0.35]).all()
    assert posterior.attrs["sequential_gradient_evaluations"] <= 5000


@needs_posteriordb
@pytest.mark.parametrize("name", posteriors.POSTERIORS)
def test_posteriordb_in_float64(name, float64):
    check_posterior(name)


@needs_posteriordb
@pytest.mark.parametrize("name", ["eight_schools", "kidiq", "earnings"])
def test_posteriordb_in_float32(name):
    check_posterior(name)


@needs_posteriordb
def test_radon():
    check_posterior("radon", limit=0.15)


def test_a_thousand_scales():
    sds = np.geomspace(0.01, 100, 1000)
    idata = sample_logdensity(0, lambda x: -jnp.sum((x / sds) ** 2) / 2, np.zeros(1000))
    assert np.median(draws(idata, "x").std(axis=0) / sds) == pytest.approx(1, abs=0.02)
    assert_moments(draws(idata, "x"), 0, sds)


def test_a_centred_hierarchy_with_good_data_does_not_start_in_its_funnel():
    data = np.random.default_rng(0).normal(2, 2, 25), np.ones(25)
    idata = sample(0, schools, (*data, True))
    assert_moments(draws(idata, "tau"), *schools_tau(*data))


def test_asvgd_alone_is_nearly_exact_on_a_gaussian():
    covariance = np.array([[100, 0.99], [0.99, 0.01]])
    precision = np.linalg.inv(covariance)
    idata = sample_logdensity(
        0, lambda x: -(x - 5) @ precision @ (x - 5) / 2, np.zeros(2), refresh=False
    )
    assert_moments(draws(idata, "x"), 5, np.array([10, 0.1]), 0.01)


def funnel(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def ridge(x, width=0.05):
    return norm.logpdf(x[1]) + norm.logpdf(x[0], x[1] ** 2, width)


@pytest.mark.parametrize("seed", range(3))
def test_a_funnel_is_right(seed):
    idata = sample_logdensity(seed, funnel, np.zeros(10))
    assert_moments(draws(idata, "x")[:, 0], 0, 3)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_ridge_is_right_or_the_warning_names_it(seed):
    idata, warning = with_warning(sample_logdensity, seed, ridge, np.zeros(2))
    x, y = draws(idata, "x").T
    assert np.abs(x - y**2).mean() < 0.05  # the draws are on the ridge in any case
    if warning:
        assert idata.posterior.attrs["verdict"] == "doubtful"
        assert "'x'" in warning and "curved ridge" in warning
    else:
        assert_moments(x, 1, 2**0.5)


def test_a_wider_ridge_is_right():
    x = draws(sample_logdensity(0, lambda x: ridge(x, 1), np.zeros(2)), "x")
    assert_moments(x, np.array([1, 0]), np.sqrt([3, 1]))


def test_a_regular_posterior_with_much_data_takes_few_gradients():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 8))
    y = (rng.logistic(x @ rng.normal(0, 0.5, 8)) > 0).astype(int)

    def logistic(x, y):
        beta = numpyro.sample("beta", dist.Normal(0, 5).expand([8]).to_event(1))
        numpyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    idata = sample(0, logistic, (x, y), log_likelihood=False)
    assert idata.posterior.attrs["gradient_evaluations"] <= 25_000
    mode = np.zeros(8)
    for _ in range(10):  # Newton's method; at this size Laplace's answer is exact
        p = 1 / (1 + np.exp(-x @ mode))
        covariance = np.linalg.inv(x.T * p * (1 - p) @ x + np.eye(8) / 25)
        mode += covariance @ (x.T @ (y - p) - mode / 25)
    assert_moments(draws(idata, "beta"), mode, np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: -(x[0] ** 2),
        lambda x: -((x[0] + x[1]) ** 2),
        lambda x: jax.nn.log_sigmoid(x[0]) - x[1] ** 2,
        lambda x: x[0] - x[1] ** 2,
    ],
    ids=["flat", "unidentified", "separated", "unbounded"],
)
def test_an_improper_posterior_warns(logdensity):
    _, warning = with_warning(sample_logdensity, 0, logdensity, np.zeros(2))
    assert "improper" in warning


def test_asvgd_alone_enters_a_funnel_only_in_conditional_coordinates():
    options = {"refresh": False, "num_particles": 128, "num_steps": 10}
    call, (mean, sd) = (
        (0, schools, (EFFECTS, ERRORS, True)),
        schools_tau(EFFECTS, ERRORS),
    )
    assert_moments(draws(sample(*call, **options), "tau"), mean, sd)
    idata, warning = with_warning(sample, *call, reparameterize=False, **options)
    assert abs(draws(idata, "tau").mean() - mean) > 0.1 * sd
    assert "'tau'" in warning


def test_a_cloud_that_asvgd_alone_gets_wrong_warns():
    """One step leaves it normal, and the log of a gamma variable has a long tail."""
    idata, warning = with_warning(
        sample_logdensity,
        0,
        lambda x: x / 2 - jnp.exp(x),
        0.0,
        refresh=False,
        num_steps=1,
    )
    assert draws(idata, "x").std() < 0.9 * np.pi / 2**0.5
    assert "drifts" in warning and "refresh=True" in warning


def test_too_little_precision_says_to_enable_float64():
    def logdensity(x):
        return -0.5 * ((x - 1e6) / 0.05) ** 2

    _, warning = with_warning(sample_logdensity, 0, logdensity, 1e6)
    assert "enable float64" in warning
    with jax.enable_x64():
        assert_moments(draws(sample_logdensity(0, logdensity, 1e6), "x"), 1e6, 0.05)


def test_the_few_walkers_of_a_minibatch_run_go_on_until_they_can_judge():
    y = np.random.default_rng(0).normal(size=500)

    def model():
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("row", len(y), subsample_size=100):
            numpyro.sample("y", dist.Normal(mean), obs=numpyro.subsample(y, 0))

    for seed in range(8):
        attrs = sample(seed, model).posterior.attrs
        assert min(attrs["ess_bulk"], attrs["ess_tail"]) >= 400
