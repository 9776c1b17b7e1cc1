"""The map that is learned from the draws, where no conditional one is found."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, interrupt_at, sample, with_warning
from known_answers import moments
from scipy import stats

from blackjax_asvgd._recipe.coordinates.funnels import learn_map
from blackjax_asvgd._recipe.walkers.sampling import Sample
from blackjax_asvgd._run import Cloud

SCALES = "uvw"


def three_funnels():
    for name in SCALES:
        scale = jnp.exp(numpyro.sample(name, dist.Normal()))
        numpyro.sample(f"of_{name}", dist.Normal(0, scale).expand([5]))


def test_it_opens_every_funnel_and_survives_a_checkpoint(
    monkeypatch, tmp_path, without_structure
):
    with monkeypatch.context() as patch:
        interrupt_at(patch, Sample, 1)
        with_warning(sample, 0, three_funnels, checkpoint=tmp_path / "run.npz")
    idata = sample(0, three_funnels, checkpoint=tmp_path / "run.npz")
    text = idata.posterior.attrs["reparameterized"]
    assert text.startswith("of_u, of_v, of_w: shifted and scaled along")
    for name in SCALES:
        scale = draws(idata, name)
        assert_moments(scale, 0, 1)
        assert_moments(draws(idata, f"of_{name}") / np.exp(scale)[:, None], 0, 1)


def funnel(x):
    """The log scale comes first, and then the root of the centre."""
    children = jax.scipy.stats.norm.logpdf(x[2:], x[1] ** 2, jnp.exp(x[0]))
    return -x[:2] @ x[:2] / 2 + children.sum()


def density(rows):
    return jax.device_get(jax.vmap(jax.value_and_grad(funnel))(rows))


def learned_from_the_mouth(dimension):
    x = np.random.default_rng(0).normal(size=(768, dimension))
    x[:, 0], x[:, 1] = np.abs(x[:, 0]), 2 + x[:, 1]
    x[:, 2:] = x[:, 1:2] ** 2 + np.exp(x[:, :1]) * x[:, 2:]
    return learn_map(density, Cloud(x, *density(x)))


@pytest.mark.parametrize("dimension", [12, 2500])
def test_it_is_exact_in_a_neck_that_no_draw_has_entered(dimension, float64):
    z = np.random.default_rng(1).normal(size=(20, dimension))
    z[:, 0] = -6
    _, gradients = learned_from_the_mouth(dimension).evaluate(density, z)
    np.testing.assert_allclose(gradients[:, 2:], -z[:, 2:], atol=0.1)


def test_numpy_and_jax_agree_and_the_inverse_undoes_it(float64):
    learned = learned_from_the_mouth(12)
    z = np.random.default_rng(1).normal(size=(20, 12))
    np.testing.assert_allclose(learned.from_model(learned.to_model(z)[0]), z, atol=1e-9)

    def through(z):
        position, log_jacobian = learned.transform(z)
        return funnel(position) + log_jacobian

    expected = jax.vmap(jax.value_and_grad(through))(z)
    for ours, theirs in zip(learned.evaluate(density, z), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_the_neck_of_beta_groups_is_not_taken_for_a_mode(float64):
    rng = np.random.default_rng(0)
    trials = rng.integers(10, 50, 40)
    y = rng.binomial(trials, rng.beta(6, 30, 40))

    def model():
        mean = numpyro.sample("mean", dist.Uniform())
        size = numpyro.sample("size", dist.Pareto(1, 1.5))
        groups = dist.Beta(mean * size, (1 - mean) * size).expand([40])
        numpyro.sample("y", dist.Binomial(trials, numpyro.sample("p", groups)), obs=y)

    mean, logs = np.meshgrid(np.linspace(0.05, 0.4, 100), np.linspace(0, 12, 200))
    a, b = (share[..., None] * np.exp(logs)[..., None] for share in (mean, 1 - mean))
    terms = stats.betabinom.logpmf(y, trials, a, b).sum(axis=-1) - 1.5 * logs
    idata = sample(0, model)
    assert "num_modes" not in idata.posterior.attrs
    assert_moments(np.log(draws(idata, "size")), *moments(logs.ravel(), terms.ravel()))
