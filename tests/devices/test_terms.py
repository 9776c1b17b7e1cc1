"""Weighting a density's terms leaves the density as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, sample
from hypothesis import given
from hypothesis import strategies as st

from blackjax_asvgd._devices import differentiate

Y, POINT = np.linspace(0.5, 1.5, 13, dtype=np.float32), np.float32([0.3, -1.2])


def with_a_reference(x):
    count = jax.new_ref(jnp.zeros(()))

    @jax.jit
    def helper(x):
        count[...] += 1
        return -jnp.sum((Y - count[...] * x[0]) ** 2) - x[1] ** 2

    return helper(x)


def with_a_wider_sum(x):
    with jax.enable_x64():
        wide = x.astype(jnp.float64)
        return ((1e12 - jnp.sum(wide * wide)) - jnp.sum(jnp.full(2, 5e11))).astype(
            jnp.float32
        )


def with_constants_that_cancel(x):
    large = jnp.sum(1e9 * jnp.asarray(Y))
    return -x @ x + (large - jnp.sum(jnp.asarray(Y) * 1e9))


def gap_with_a_jvp(x):
    centre = jnp.log1p(Y)

    @jax.custom_jvp
    def gap(x):
        return jnp.sum((x - centre) ** 2)

    gap.defjvp(lambda x, dx: (gap(*x), 2 * jnp.sum(x[0] - centre) * dx[0]))
    return gap(x)


def gap_with_a_vjp(x):
    centre = jnp.log1p(Y)

    @jax.custom_vjp
    def gap(x):
        return jnp.sum((x - centre) ** 2)

    gap.defvjp(lambda x: (gap(x), x), lambda x, g: (2 * g * jnp.sum(x - centre),))
    return gap(x)


def assert_unchanged(fn):
    program = differentiate(fn, POINT).density
    value, gradient = jax.jit(program.call)(program.data, POINT)
    expected = jax.jit(jax.value_and_grad(fn))(POINT)
    np.testing.assert_allclose(value, expected[0], 1e-5, 1e-5)
    np.testing.assert_allclose(gradient, expected[1], 1e-5, 1e-5)
    return program


@pytest.mark.parametrize(
    "fn",
    [
        with_a_reference,
        with_a_wider_sum,
        with_constants_that_cancel,
        lambda x: -gap_with_a_jvp(x[0]) - x[1] ** 2,
        lambda x: -gap_with_a_vjp(x[0]) - x[1] ** 2,
    ],
)
def test_the_value_and_the_gradient_are_the_plain_ones(fn):
    assert_unchanged(fn)


LEAVES = st.sampled_from([lambda x: x[0] ** 2, lambda x: jnp.sum(jnp.cos(x * 3))])
WAYS = [
    lambda f, g: lambda x: f(x) - g(x),
    lambda f, g: lambda x: -(f(x) + 0.5 * g(x)),
    lambda f, g: lambda x: jnp.stack([f(x), g(x)]).sum(),
    lambda f, g: jax.jit(lambda x: g(x) * 2 + f(x)),
    lambda f, g: lambda x: (shared := f(x) + g(x)) + shared - jnp.sin(shared),
]
SUMS = st.recursive(
    LEAVES,
    lambda s: st.builds(lambda way, f, g: way(f, g), st.sampled_from(WAYS), s, s),
    max_leaves=6,
)


@given(SUMS)
def test_any_sum_is_that_of_its_terms(fn):
    program = assert_unchanged(fn)
    each = jax.vmap(lambda w: program.general.call(program.data, w, POINT)[0])
    terms = each(jnp.eye(len(program.bound[0])))
    assert terms.sum() == pytest.approx(fn(POINT).item(), abs=1e-4)


@pytest.mark.parametrize("gap", [gap_with_a_jvp, gap_with_a_vjp])
def test_a_closure_in_a_custom_derivative_is_sampled_even_above_a_hierarchy(gap):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("data", -gap(x) / 2)
        numpyro.sample("child", dist.Normal(gap(x) / 100))

    x = draws(sample(0, model), "x")
    assert_moments(x, np.log1p(Y).sum() / 14, 14**-0.5, 0.05)
