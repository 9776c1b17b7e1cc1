"""Correlated slopes and autoregressions are right and "ok", at a modest cost."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, interrupt_at, sample, settled, with_warning
from known_answers import CASES

from blackjax_asvgd import from_model
from blackjax_asvgd._recipe.walkers.sampling import Sample

pytestmark = pytest.mark.slow


def slopes_without_data():
    """Its posterior is its prior, with a deep funnel."""
    sd = numpyro.sample("sd", dist.LogNormal(np.zeros(2), 1).to_event(1))
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    mean = numpyro.sample("mean", dist.Normal(np.zeros(2), 3).to_event(1))
    root = sd[:, None] * jnp.array([[1, 0], [rho, jnp.sqrt(1 - rho**2)]])
    numpyro.sample("b", dist.MultivariateNormal(mean, scale_tril=root).expand([20]))


def assert_the_prior(idata):
    assert idata.posterior.attrs["verdict"] == "ok"
    assert_moments(draws(idata, "rho"), 0, 3**-0.5)
    assert_moments(np.log(draws(idata, "sd")), 0, 1)


@pytest.fixture(scope="module")
def slopes():
    return sample(0, slopes_without_data)


def test_centred_slopes_are_right_in_float32(slopes):
    assert_the_prior(slopes)
    attrs = slopes.posterior.attrs
    assert attrs["reparameterized"] == "mean, b: standardised given sd, rho"
    assert attrs["gradient_evaluations"] < 80_000


def test_a_run_with_mixed_effects_resumes_exactly(slopes, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        interrupt_at(patch, Sample, 1)
        with_warning(sample, 0, slopes_without_data, checkpoint=tmp_path / "run.npz")
    idata = sample(0, slopes_without_data, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(draws(idata, "b"), draws(slopes, "b"))


def test_the_kernel_alone_is_right_on_centred_slopes(float64):
    target = from_model(slopes_without_data).reparameterize(0)
    assert_the_prior(target.to_inference_data(0, settled(target).particles))


@pytest.mark.parametrize("is_x64", [True, False])
def test_the_nile_has_its_neck(is_x64):
    """It is rare, so its share needs many draws."""
    model, answers = CASES["nile"](None)
    with jax.enable_x64(is_x64):
        idata = sample(0, model, min_ess=3000, num_particles=6000)
    assert 0.010 <= draws(idata, "in_the_neck").mean() <= 0.028
    for site in ("phi", "q", "s"):
        assert_moments(draws(idata, site), *answers[site], 0.15)


def test_a_nonlinear_curve_for_each_group_keeps_the_map(float64):
    """Far along one effect the density rises again, but at a negligible height."""
    rng, times = np.random.default_rng(0), np.array([0.5, 1, 2, 4, 8])

    def curves(b):
        return jnp.exp(b[:, :1] - jnp.exp(b[:, 1:]) * times)

    truth = rng.multivariate_normal([2, -1], [[0.09, 0.04], [0.04, 0.09]], 60)
    y = rng.normal(curves(truth), 0.4)

    def model():
        sd = numpyro.sample("sd", dist.HalfNormal(np.ones(2)).to_event(1))
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        root = sd[:, None] * jnp.array([[1, 0], [rho, jnp.sqrt(1 - rho**2)]])
        mean = numpyro.sample("mean", dist.Normal(np.zeros(2), 3).to_event(1))
        z = numpyro.sample("z", dist.Normal(np.zeros((60, 2))).to_event(2))
        numpyro.sample("y", dist.Normal(curves(mean + z @ root.T), 0.4), obs=y)

    idata = sample(0, model, log_likelihood=False)
    assert idata.posterior.attrs["reparameterized"].endswith("given sd, rho")
    np.testing.assert_allclose(draws(idata, "sd").mean(0), truth.std(0), rtol=0.2)
