"""The chain rule's Q keeps the energy, and lets kernels work in many dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from blackjax_asvgd import asvgd, damping, kernels
from blackjax_asvgd._algorithm.forces import Forces
from blackjax_asvgd._algorithm.kernels import as_kernel
from blackjax_asvgd._algorithm.lines import Features, feature_weights

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64", "careful_compiling")]

EPS, MAX_DRIFT = 0.1, 0.001
DIRECTIONS = np.random.default_rng(3).normal(size=(7, 5))


def own(x, y):
    return (2 + jnp.tanh(x) @ jnp.tanh(y)) / (1 + jnp.sum((x - y) ** 2))


KERNELS = {
    "gaussian": kernels.gaussian(1.5),
    "multiquadric": kernels.inverse_multiquadric(1.0),
    "bilinear": kernels.bilinear(np.diag([1.0, 2.0, 0.5, 1.0, 1.5])),
    "coordinatewise": kernels.coordinatewise(),
    "directions": kernels.coordinatewise(DIRECTIONS),
    "own": as_kernel(own),
    "sum": kernels.weighted_sum([kernels.coordinatewise(), own], [0.5, 2.0]),
}


def energy_drift(kernel, with_q, h=2.5e-4, num_steps=2000):
    """Of sum(V * Y), with no force and no damping."""

    def step(state, _):
        x, y, v = state
        x += h * y
        forces = Forces(kernel, x, lambda row: row)
        v = forces.solve(y, EPS, v / jnp.linalg.norm(y))
        phi = forces.without_convection(0 * x, v).total
        q = with_q(forces, 0 * x, v, y, EPS).total - phi
        return (x, y + h * q, v), jnp.sum(v * y)

    x, y = np.random.default_rng(0).normal(size=(2, 30, 5))
    _, energies = jax.lax.scan(step, (x, y / 2, 0 * y), length=num_steps)
    return np.abs(energies / energies[0] - 1).max()


@pytest.mark.parametrize("name", KERNELS)
def test_free_motion_keeps_the_energy(name):
    assert energy_drift(KERNELS[name], Forces.with_convection) < MAX_DRIFT


@pytest.mark.parametrize("name", ["gaussian", "bilinear"])
def test_lemma_1_does_not_keep_it(name):
    assert energy_drift(KERNELS[name], Forces.with_lemma_1) > MAX_DRIFT


def run(logdensity, start, num_steps, *args, **options):
    algorithm = asvgd(logdensity, *args, **options)
    state = jax.lax.fori_loop(
        0, num_steps, lambda _, s: algorithm.step(None, s)[0], algorithm.init(start)
    )
    return np.asarray(state.particles)


def standard_normal(x):
    return -x @ x / 2


START = np.random.default_rng(0).normal(0.3, 0.8, (200, 50))


def test_the_bilinear_kernel_finds_a_gaussian_in_50_dimensions():
    index = np.arange(50)
    covariance = 0.4 ** np.abs(index - index[:, None])
    precision, mean = np.linalg.inv(covariance), np.linspace(-0.3, 0.3, 50)

    def logdensity(x):
        return -(x - mean) @ precision @ (x - mean) / 2

    found = run(logdensity, START, 600, 0.05, kernels.bilinear())
    np.testing.assert_allclose(found.mean(axis=0), mean, atol=1e-3)
    np.testing.assert_allclose(np.cov(found.T, bias=True), covariance, atol=1e-3)


def test_lemma_1_does_not_find_it():
    found = run(
        standard_normal, START, 600, 0.05, kernels.bilinear(), convection="paper"
    )
    assert not abs(found.std(axis=0).mean() - 1) < 0.5


def test_the_coordinatewise_kernel_keeps_the_variance_with_few_particles():
    found = run(standard_normal, START[:40], 300, kernel=kernels.coordinatewise())
    np.testing.assert_allclose(found.mean(axis=0), 0, atol=0.01)
    np.testing.assert_allclose(found.std(axis=0), 1, atol=0.02)


def test_the_coordinatewise_kernel_finds_skewed_marginals():
    found = run(
        lambda x: jnp.sum(4 * x / 2 - 4 * jnp.exp(x / 2)),
        np.random.default_rng(0).normal(size=(1000, 3)),
        300,
        kernel=kernels.coordinatewise(),
        damping=damping.restart(speed=False),
    )
    levels = [0.03, 0.5, 0.97]
    exact = 2 * np.log(stats.gamma.ppf(levels, 4) / 4)
    np.testing.assert_allclose(
        np.quantile(found, levels, axis=0).T, [exact] * 3, atol=0.06
    )


@pytest.mark.parametrize("form", [True, "paper"])
def test_in_one_dimension_it_is_the_kernel_of_its_features(form):
    def written_out(x, y):
        f, g = (Features(u).curve(np.eye(Features.COUNT))[:, 0] for u in (x, y))
        return 1 + f @ feature_weights() @ g

    found, expected = (
        run(standard_normal, START[:20, :1], 10, kernel=kernel, convection=form)
        for kernel in (kernels.coordinatewise(), written_out)
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
