"""``resample``: its draws, its evidence and its verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_moments
from scipy import special, stats

from blackjax_asvgd import resample

KEY = jax.random.key(0)


def skewed(position):
    """The log of a gamma variable, and a narrow normal that follows it."""
    x, (y,) = position["x"], position["y"]
    return 2 * x - jnp.exp(x) - ((y - 100 - x) / 0.1) ** 2 / 2


def exact(count):
    rng = np.random.default_rng(0)
    x = np.log(rng.gamma(2, size=count))
    return {"x": x, "y": rng.normal(100 + x, 0.1)[:, None]}


def test_a_hundred_particles_become_thousands_of_right_draws():
    draws, info = resample(KEY, skewed, exact(100), 5000)
    assert info.ok and info.ess > 3000 and draws["y"].shape == (5000, 1)
    x, levels = np.asarray(draws["x"]), [0.025, 0.975]
    assert_moments(x, special.digamma(2), special.polygamma(1, 2) ** 0.5, 0.04)
    assert_moments(np.asarray(draws["y"][:, 0]) - x, 100, 0.1, 0.04)
    ends = np.log(stats.gamma.ppf(levels, 2))
    np.testing.assert_allclose(np.quantile(x, levels), ends, atol=0.08)
    assert info.log_evidence == pytest.approx(
        np.log(0.1 * (2 * np.pi) ** 0.5), abs=0.03
    )
    assert abs(np.corrcoef(x[1:], x[:-1])[0, 1]) < 0.05


def test_each_cloud_under_vmap_gets_its_own_verdict():
    z = np.random.default_rng(0).normal(size=(100, 3))
    clouds = np.stack([z, z + 0.8, z + 5, z / 3, 3 * z, z * [1, 1, 0], z * np.nan])
    check = jax.vmap(lambda cloud: resample(KEY, lambda x: -x @ x / 2, cloud)[1].ok)
    assert check(clouds).tolist() == [True] + 6 * [False]


def test_a_long_tail_that_the_cloud_lacks_is_not_ok():
    def density(x):
        shelf = jnp.log(0.1 / 8) - ((x[0] - 8) / 8) ** 2 / 2
        return jnp.logaddexp(-(x[0] ** 2) / 2, shelf) - x[1:] @ x[1:] / 2

    cloud = np.random.default_rng(0).normal(size=(200, 12))
    assert not resample(KEY, density, cloud)[1].ok


def test_in_many_dimensions_it_cannot_tell():
    cloud = np.random.default_rng(0).normal(size=(100, 500))
    draws, info = resample(KEY, lambda x: -x @ x / 2, cloud)
    assert not info.ok and info.ess < 200 and np.isfinite(draws).all()


def test_nan_counts_as_no_density():
    cloud = np.random.default_rng(0).gamma(4, size=200)
    draws, info = resample(KEY, lambda x: 3 * jnp.log(x) - x, cloud)
    assert info.ok and draws.min() > 0
    assert not resample(KEY, lambda x: x * jnp.nan, cloud)[1].ok


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((skewed, exact(10), 0), "`num_draws` must be"),
        ((skewed, exact(10), 10**9), "past its limit"),
        ((jnp.sum, np.ones((10, 2))), "identical"),
        ((jnp.sum, 1.0), "leading axis"),
        ((jnp.sin, np.eye(3)), "scalar for one position"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        resample(KEY, *arguments)
