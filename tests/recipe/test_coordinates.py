"""The map that is learned from the draws, where no conditional one is found."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, interrupt_at, sample, with_warning

from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN
from blackjax_asvgd._recipe.walkers.sampling import Sample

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
    """The log scale comes first, and then the centre."""
    return (
        -x[:2] @ x[:2] / 2
        + jax.scipy.stats.norm.logpdf(x[2:], x[1], jnp.exp(x[0])).sum()
    )


def exact_draws(dimension):
    x = np.random.default_rng(0).normal(size=(64, 12, dimension))
    x[..., 2:] = x[..., 1:2] + np.exp(x[..., :1]) * x[..., 2:]
    return x, np.asarray(jax.vmap(jax.vmap(jax.grad(funnel)))(x))


@pytest.mark.parametrize("dimension", [12, 5000])
def test_it_finds_the_scale_in_any_dimension(dimension, float64):
    learned = AS_WRITTEN.refitted(*exact_draws(dimension))
    assert learned.parents[0] == 0 and len(learned.children) >= dimension - 3
    assert np.median(learned.log_scale[0]) == pytest.approx(1, abs=0.1)


def test_numpy_and_jax_agree_and_a_second_fit_keeps_the_map(float64):
    x, gradient = exact_draws(12)
    learned = AS_WRITTEN.refitted(x, gradient)
    z = learned.from_model(x).reshape(-1, 12)
    np.testing.assert_allclose(learned.to_model(z)[0], x.reshape(-1, 12), atol=1e-12)

    def through(z):
        position, log_jacobian = learned.transform(z)
        return funnel(position) + log_jacobian

    both = jax.vmap(jax.value_and_grad(funnel))
    found = learned.evaluate(lambda rows: jax.device_get(both(rows)), z)
    expected = jax.vmap(jax.value_and_grad(through))(z)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
    assert learned.refitted(z.reshape(x.shape), found[1].reshape(x.shape)) is learned
