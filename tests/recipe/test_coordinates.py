"""Changes of coordinates compose."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from helpers import assert_moments, draws, interrupt_at, sample, with_warning

from blackjax_asvgd._recipe import recipe
from blackjax_asvgd._recipe.coordinates.centring import Centring
from blackjax_asvgd._recipe.coordinates.chained import chain
from blackjax_asvgd._recipe.coordinates.learned import Learned
from blackjax_asvgd._recipe.walkers.sampling import Sample


def two_funnels():
    """The centring can read the first. The second is hidden in a factor."""
    u, v = (numpyro.sample(name, dist.Normal()) for name in "uv")
    numpyro.sample("read", dist.Normal(0, jnp.exp(u)).expand([5]))
    x = numpyro.sample("hidden", dist.ImproperUniform(dist.constraints.real, (), (5,)))
    numpyro.factor("funnel", dist.Normal(0, jnp.exp(v)).log_prob(x).sum())


def test_a_learned_map_on_top_of_the_centring_opens_both_funnels(
    monkeypatch, tmp_path, without_structure
):
    def both(target, settings):
        centring = Centring(target, target.hierarchy, settings.num_particles)
        return chain(target, [centring, Learned(target)])

    monkeypatch.setattr(recipe, "_coordinates", both)
    with monkeypatch.context() as patch:
        interrupt_at(patch, Sample, 1)
        with_warning(sample, 0, two_funnels, checkpoint=tmp_path / "run.npz")
    idata = sample(0, two_funnels, checkpoint=tmp_path / "run.npz")
    text = idata.posterior.attrs["reparameterized"]
    assert "read: centredness 0." in text and "hidden: shifted and scaled" in text
    for scale, effects in (("u", "read"), ("v", "hidden")):
        assert_moments(draws(idata, scale), 0, 1)
        assert_moments(
            draws(idata, effects) / np.exp(draws(idata, scale))[:, None], 0, 1
        )
