"""The measures of how far draws are from the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_asvgd import kernel_stein_discrepancy
from blackjax_asvgd._checks import Summary, worst_errors


def test_the_worst_errors_are_in_reference_sds_and_skip_constants():
    truth = Summary(*np.array([[0, 5, 1], [2, 10, 0], [-3, -11, 1], [3, 21, 1.0]]))
    found = Summary(*np.array([[1, 6, 2], [2, 12, 0], [-3, -14, 2], [3.2, 21, 2]]))
    assert worst_errors(found, truth) == pytest.approx((0.5, 0.2, 0.3))


def test_the_discrepancy_is_the_sum_of_the_stein_kernel(float64):
    def logdensity(x):
        return -jnp.sum(x**4) / 4

    def kernel(x, y):
        return (1 + jnp.sum((x - y) ** 2) / 0.7**2) ** -0.5

    def stein(x, y):
        gx, gy = jax.grad(logdensity)(x), jax.grad(logdensity)(y)
        d1, d2 = jax.grad(kernel, (0, 1))(x, y)
        both = jnp.trace(jax.jacfwd(jax.grad(kernel), 1)(x, y))
        return gx @ gy * kernel(x, y) + gx @ d2 + gy @ d1 + both

    x = np.random.default_rng(0).normal(size=(1100, 2))
    total = jax.jit(jax.vmap(jax.vmap(stein, (None, 0)), (0, None)))(x, x).mean()
    found = kernel_stein_discrepancy({"x": x}, lambda p: logdensity(p["x"]), 0.7)
    assert found == pytest.approx(float(total) ** 0.5, rel=1e-9)
