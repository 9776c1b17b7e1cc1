"""Parameters that mix effects count as scales, in whichever form a model has them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from scipy import sparse
from scipy.signal import lfilter
from test_conditional import assert_consistent, fit, fits_of, normal

from blackjax_asvgd._structure.curvature import TooDenseError
from blackjax_asvgd._structure.ordering import factorise
from blackjax_asvgd._structure.quadratic import Part

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(14), 6)  # a 15th has no data
X = np.c_[np.ones(84), RNG.normal(size=(84, 2))]
Y = np.sum(X * RNG.normal(1, 1, (14, 3))[GROUP], axis=1) + RNG.normal(0, 0.5, 84)
SERIES = 3 + lfilter([1], [1, -0.7], RNG.normal(size=60)) + RNG.normal(0, 0.5, 60)


def by_angles(t):
    """The Cholesky factor of a covariance, as with an LKJ prior."""
    (a, b, c), (sech_a, sech_b, sech_c) = jnp.tanh(t[3:]), 1 / jnp.cosh(t[3:])
    rows = [[1, 0, 0], [a, sech_a, 0], [b, sech_b * c, sech_b * sech_c]]
    return jnp.exp(t[:3, None]) * jnp.array(rows)


def by_entries(t):
    return jnp.diag(jnp.exp(t[:3])).at[np.tril_indices(3, -1)].set(t[3:])


def of_slopes(s, t, mean, effects):
    priors = normal(s) + normal(t) + normal(mean, 0, 1)
    return priors + normal(Y, jnp.sum(X * effects[GROUP], axis=1), s)


def non_centred_slopes(s, t, mean, x):
    return normal(x) + of_slopes(s, t, mean, mean + x.reshape(15, 3) @ by_angles(t).T)


def free_entries(s, t, mean, x):
    effects = mean + (by_entries(t) @ x.reshape(3, 15)).T
    return normal(x) + of_slopes(s, t, mean, effects)


def centred_slopes(s, t, mean, x):
    root, effects = by_angles(t), x.reshape(15, 3)
    prior = multivariate_normal.logpdf(effects, mean, root @ root.T).sum()
    return prior + of_slopes(s, t, mean, effects)


def by_hand(s, s0, s1, r, mean, x, y):
    """A site for each effect and each sd, and a correlation that is positive."""
    share = jax.nn.sigmoid(r)
    slopes = jnp.exp(s1) * (share * x + jnp.sqrt(1 - share**2) * y)
    effects = mean + jnp.stack([jnp.exp(s0) * x, slopes, 0 * x], 1)
    priors = normal(s0) + normal(s1) + normal(x) + normal(y)
    return priors + of_slopes(s, r, mean, effects)


def three_sites(s, t, mean, x, y, z):
    effects = mean + jnp.stack([x, y, z], 1) @ by_angles(t).T
    return normal(x) + normal(y) + normal(z) + of_slopes(s, t, mean, effects)


def slopes_without_data(s, t, mean, x):
    """In half of the groups the last predictor is always 0."""
    root, effects = by_angles(t), x.reshape(15, 3)
    prior = multivariate_normal.logpdf(effects, mean, root @ root.T).sum()
    seen = effects.at[1::2, 2].set(0)
    return prior + of_slopes(s, t, mean, seen)


def by_a_precision(s, t, mean, x):
    """As with a Wishart prior. Only the reverse order of the effects is exact."""
    root, effects = jnp.diag(jnp.exp(t[:2])).at[1, 0].set(t[2]), x.reshape(15, 2)
    prior = normal((effects - mean) @ root) + 15 * t[:2].sum() + normal(t, -1)
    fitted = jnp.sum(X[:, :2] * effects[GROUP], axis=1)
    return prior + normal(s) + normal(mean, 0, 1) + normal(Y, fitted, s)


def of_a_series(s, t, mean, levels):
    return (
        normal(s, -1, -1) + normal(t, 0, -1) + normal(mean) + normal(SERIES, levels, s)
    )


def scanned(phi, shocks):
    return jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, 0.0, shocks)[1]


def stationary_series(s, t, mean, x):
    shocks = jnp.exp(t[0]) * x.at[0].multiply(jnp.cosh(t[1]))
    return normal(x) + of_a_series(s, t, mean, mean + scanned(jnp.tanh(t[1]), shocks))


def driven_series(s, t, mean, x):
    """An intercept and a predictor act inside the recursion."""
    inputs = mean[0] + mean[1] * X[:60, 1] + jnp.exp(t[0]) * x
    return normal(x) + of_a_series(s, t, mean, scanned(jnp.tanh(t[1]), inputs))


def with_a_forecast(s, t, mean, x):
    levels = mean + scanned(jnp.tanh(t[1]), jnp.exp(t[0]) * x)
    return normal(x) + of_a_series(s, t, mean, levels[:60])


def positive_persistence(s, phi, t, mean, x):
    levels = mean + scanned(jax.nn.sigmoid(phi[0]), jnp.exp(t) * x)
    return normal(phi) + normal(x) + of_a_series(s, t, mean, levels)


def second_order(s, t, mean, x):
    shocks = x[2:] - mean - t[1] * x[1:-1] - t[2] * x[:-2]
    return normal(x[:2], 3) + normal(shocks, 0, t[0]) + of_a_series(s, t, mean, x)


SLOPES = {"s": 1, "t": 6, "mean": 3, "x": 45}
MODELS = {
    non_centred_slopes: SLOPES,
    free_entries: SLOPES,
    centred_slopes: SLOPES,
    stationary_series: {"s": 1, "t": 2, "mean": 1, "x": 60},
    driven_series: {"s": 1, "t": 2, "mean": 2, "x": 60},
    positive_persistence: {"s": 1, "phi": 1, "t": 1, "mean": 1, "x": 60},
    second_order: {"s": 1, "t": 3, "mean": 1, "x": 60},
}
FORMS = MODELS | {
    by_hand: {"s": 1, "s0": 1, "s1": 1, "r": 1, "mean": 3, "x": 15, "y": 15},
    three_sites: {"s": 1, "t": 6, "mean": 3, "x": 15, "y": 15, "z": 15},
    slopes_without_data: SLOPES,
    with_a_forecast: {"s": 1, "t": 2, "mean": 1, "x": 75},
}
fitted = fits_of(FORMS)


@pytest.mark.parametrize("model", FORMS)
def test_normal_effects_become_standard_normal_however_they_are_mixed(model):
    conditional, z, density, sites = fitted(model)
    assert {*sites[conditional.effects]} == {*sites} & {"mean", *"xyz"}
    misses = (conditional.evaluate(density, z)[1] + z)[:, conditional.effects]
    assert np.abs(misses).max() < 0.02


@pytest.mark.parametrize("seed", range(6))
def test_an_exact_order_of_the_effects_goes_before_one_that_is_nearly_right(seed):
    sizes = {"s": 1, "t": 3, "mean": 2, "x": 30}
    (conditional, centre), density, _ = fit(by_a_precision, sizes, seed)
    z = centre + np.random.default_rng(1).normal(size=(8, len(centre)))
    misses = (conditional.evaluate(density, z)[1] + z)[:, conditional.effects]
    assert np.abs(misses).max() < 0.02


@pytest.mark.parametrize("model", MODELS)
def test_the_map_has_its_inverse_its_jacobian_and_its_gradient(model):
    assert_consistent(*fitted(model)[:3])


@pytest.mark.parametrize("model", [free_entries, driven_series])
def test_jax_has_numpys_values_and_gradients(model, float64):
    conditional, (z, gradient, *_), _, _ = fitted(model)
    position, log_jacobian, pull_back = conditional.forward(z[None])

    def in_jax(z):
        found, pull_back = jax.vjp(conditional.transform, z)
        return *found, *pull_back((gradient, jnp.ones(())))

    wanted = position, log_jacobian, pull_back(gradient[None])
    for ours, (numpys,) in zip(jax.jit(in_jax)(z), wanted, strict=True):
        np.testing.assert_allclose(ours, numpys, rtol=1e-7, atol=1e-8)


def test_free_entries_are_measured_by_sds_and_partial_correlations(float64):
    conditional, z, _, sites = fitted(free_entries)
    columns = z.T.copy()
    for each in conditional.of_scales[-2:]:
        columns, _, _ = each.forward(columns)
    np.testing.assert_allclose(
        by_entries(columns[sites == "t", 0]), by_angles(z[0, sites == "t"])
    )


def part_of(design):
    matrix = sparse.csr_array(design.T @ design + sparse.eye_array(design.shape[1]))
    return Part(np.zeros(0), np.cos(np.arange(design.shape[1])), matrix)


def test_a_full_precision_has_no_levels():
    assert not factorise([part_of(RNG.normal(size=(100, 64)))]).levels


def factors(*sizes):
    """An intercept, and two effects for each level of crossed factors."""
    rows = 10 * max(sizes)
    picks = [
        sparse.eye_array(n, format="csr")[RNG.integers(n, size=rows)] for n in sizes
    ]
    slopes = [pick * RNG.normal(size=(rows, 1)) for pick in picks]
    return sparse.hstack([np.ones((rows, 1)), *picks, *slopes], format="csr")


def band(length, order):
    return sum(0.4**lag * sparse.eye_array(length, k=-lag) for lag in range(order + 1))


@pytest.mark.parametrize(
    "design", [factors(5), factors(40), factors(40, 12), band(90, 1), band(90, 3)]
)
def test_the_factor_is_exact(design):
    part, size = part_of(design), design.shape[1]
    u = np.c_[np.zeros(size), np.eye(size)]
    w, log_jacobian, _ = factorise([part]).forward(np.ones((1, size + 1)), u)
    covariance, axes = np.linalg.inv(part.curvature.toarray()), w[:, 1:] - w[:, :1]
    np.testing.assert_allclose(w[:, 0], covariance @ part.information, atol=1e-8)
    np.testing.assert_allclose(axes @ axes.T, covariance, atol=1e-8)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(axes)[1])


@pytest.mark.parametrize("design", [factors, functools.partial(band, order=1)])
def test_the_factor_grows_in_step_with_the_model(design):
    small, large = (factorise([part_of(design(n))]) for n in (300, 3000))
    assert large.size < 11 * small.size and len(large.levels) <= len(small.levels) + 4


def test_two_large_crossed_factors_are_refused():
    with pytest.raises(TooDenseError):
        factorise([part_of(factors(600, 400))])
