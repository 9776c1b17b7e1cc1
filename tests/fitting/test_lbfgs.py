"""L-BFGS, for many runs at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from blackjax_asvgd._basics import mark_failures
from blackjax_asvgd._fitting import climb, climb_to_end, set_out

# Its callers expect NaN along the way.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@given(st.integers(0, 2**31), st.integers(1, 8))
def test_it_finds_the_top_of_a_badly_scaled_quadratic(seed, dimension):
    rng = np.random.default_rng(seed)
    sds = 10 ** rng.uniform(-2, 2, dimension)
    root = (np.eye(dimension) + 0.5) / sds
    top = sds * rng.normal(0, 10, dimension)

    def evaluate(rows):
        white = (rows - top) @ root.T
        return -np.sum(white**2, axis=1) / 2, -white @ root

    ends = climb_to_end(evaluate, rng.uniform(-2, 2, (4, dimension)), 150)
    assert evaluate(ends)[0].max() > -0.01


def valley(x):
    return -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2


def test_it_follows_a_curved_valley_in_numpy_as_in_jax(float64):
    both = jax.jit(jax.vmap(jax.value_and_grad(valley)))
    starts = np.array([[-1.2, 1.0]])
    end = climb_to_end(lambda x: mark_failures(*jax.device_get(both(x))), starts, 150)
    traced = jax.jit(lambda x: climb(both, set_out(x, *both(x))).position)(starts)
    theirs = optimize.minimize(lambda x: -valley(x), starts[0], method="L-BFGS-B")
    np.testing.assert_allclose(end[0], theirs.x, atol=0.01)
    assert jnp.abs(traced - end).max() < 1e-6


def test_it_steps_back_from_nan():
    def evaluate(x):
        return mark_failures(np.log(x[:, 0]) - 50 * x[:, 0], 1 / x - 50)

    ends = climb_to_end(evaluate, np.array([[0.7], [0.3]]), 150)
    assert ends == pytest.approx(0.02, rel=0.01)
