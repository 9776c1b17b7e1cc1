"""HMC moves, and the compiled gradients behind them."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sample_logdensity

from blackjax_asvgd._devices import Batched, differentiate
from blackjax_asvgd._fitting import Whitening, diagonal_gaussian
from blackjax_asvgd._recipe.hmc.mass import Mass
from blackjax_asvgd._recipe.hmc.trajectory import MoveNoise, hmc_move
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.modes import each_mode
from blackjax_asvgd._recipe.walkers import warm_up
from blackjax_asvgd._run import Cloud


def moved(rng, density, position, step_size):
    momenta, count = rng.normal(size=position.shape), len(position)
    energies, sizes = np.sum(momenta**2, axis=1) / 2, np.full(count, step_size)
    noise = MoveNoise(momenta, energies, sizes, rng.random(count))
    start = Cloud(position, *density(position))
    unit = diagonal_gaussian(0 * position[0], np.ones(position.shape[1]))
    return hmc_move(density, Mass(unit), 2, start, noise)


@pytest.mark.parametrize("stretch", [(30, 0.05), (1e5, 1), (2, 1e-4)])
def test_the_energy_is_exact_and_the_velocity_is_odd_and_close(stretch):
    rng = np.random.default_rng(0)
    basis, scale = np.linalg.qr(rng.normal(size=(50, 2)))[0], np.logspace(-25, 15, 50)
    whitening = Whitening(np.zeros(50), scale, basis, np.array(stretch, float))
    mass, white = Mass(whitening), rng.normal(size=(8, 50))
    momenta = whitening.gradient_to_position(white)
    energies = np.sum(white**2, axis=1) / 2
    np.testing.assert_allclose(mass.kinetic_energy(momenta), energies, rtol=1e-7)
    velocities = mass.velocity(momenta)
    np.testing.assert_array_equal(mass.velocity(-momenta), -velocities)
    np.testing.assert_allclose(whitening.to_white(velocities), white, atol=1e-3)


def test_long_steps_on_a_standard_normal_are_all_accepted_in_any_dimension():
    rng = np.random.default_rng(0)

    def normal(x):
        return -np.sum(x**2, axis=1) / 2, -x

    found = moved(rng, normal, rng.normal(size=(4, 10_000)), 1.0)
    np.testing.assert_allclose(found.acceptance, 1, atol=1e-9)


def test_moves_reach_and_keep_a_skewed_target():
    def log_of_a_gamma(x):
        return np.sum(3 * x - np.exp(x), axis=1), 3 - np.exp(x)

    rng, position = np.random.default_rng(0), np.zeros((20_000, 1))
    for _ in range(40):
        position = moved(rng, log_of_a_gamma, position, 0.6).cloud.position
    assert np.exp(position).mean() == pytest.approx(3, abs=0.05)
    assert np.exp(position).var() == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("block", [1, 16])
def test_gradients_are_right_for_any_number_of_rows(block):
    point = np.zeros(3, np.float32)
    program = differentiate(lambda x: jnp.sum(x**3), point).density
    batched = Batched(program, point, 24, block_size=block)
    for count in (1, 17, 24, 53):
        rows = np.random.default_rng(count).normal(size=(count, 3))
        np.testing.assert_allclose(batched(rows)[0], np.sum(rows**3, 1), atol=1e-4)
        np.testing.assert_allclose(batched(rows)[1], 3 * rows**2, atol=1e-4)


def test_indexed_effects_go_one_by_one_unless_a_large_matrix_is_shared():
    point, group = np.zeros(200, np.float32), np.arange(5000) % 200
    matrix = np.ones((5000, 200), np.float32)
    indexed = differentiate(lambda x: jnp.sum(x[group] ** 2), point).density
    both = differentiate(lambda x: jnp.sum((x[group] + matrix @ x) ** 2), point).density
    assert indexed.is_faster_one_by_one and not both.is_faster_one_by_one


def test_a_large_warm_up_window_is_no_larger_than_the_cloud(monkeypatch):
    """Memory would otherwise follow the longest window."""
    lengths, advance = [], each_mode.warm_up

    def recorded(*args):
        visit, history = advance(*args)
        lengths.append(history.logdensity.size)
        return visit, history

    monkeypatch.setattr(each_mode, "warm_up", recorded)
    monkeypatch.setattr(warm_up, "_MAX_CORRELATION", -np.inf)  # so that all are used
    monkeypatch.setattr(Walkers, "moves_in_memory", lambda _: 0)
    idata = sample_logdensity(0, lambda x: -x @ x / 2, np.zeros(2))
    assert len(lengths) == 6 and max(lengths) == idata.sample_stats.lp.size
