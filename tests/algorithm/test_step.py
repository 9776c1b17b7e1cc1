"""The step against explicit sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from lemma import reference_run

from blackjax_asvgd import asvgd, damping, kernels
from blackjax_asvgd._algorithm import forces

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

A = np.array([[0.5, 0.1], [0.1, 0.3]])
CLOUD = np.random.default_rng(0).normal(size=(7, 2)) + 0.5
STEPS, STEP_SIZE, EPS = 14, 0.15, 0.2


def logdensity(x):
    return -jnp.sum(x**2) - 0.05 * jnp.sum(x**4)


def gradient(x):
    return -2 * x - 0.2 * x**3


def gaussian(sigma):
    return lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / (2 * sigma**2))


def multiquadric(sigma):
    return lambda x, y: 1 / jnp.sqrt(1 + jnp.sum((x - y) ** 2) / sigma**2)


def bilinear(x, y):
    return x @ A @ y + 1


def own(x, y):
    return gaussian(1.1)(x, y) * (2 + jnp.tanh(x) @ jnp.tanh(y))


def adaptive_sigma(cloud):
    distances = ((cloud[:, None] - cloud) ** 2).sum(axis=-1)
    return jnp.sqrt(distances.mean() / (2 * np.log(len(cloud) + 1)))


KERNELS = {
    "gaussian": (kernels.gaussian(0.7), lambda _: gaussian(0.7)),
    "adaptive": (kernels.gaussian(), lambda x: gaussian(adaptive_sigma(x))),
    "multiquadric": (kernels.inverse_multiquadric(0.8), lambda _: multiquadric(0.8)),
    "bilinear": (kernels.bilinear(A), lambda _: bilinear),
    "own": (own, lambda _: own),
    "sum": (
        kernels.weighted_sum(
            [kernels.bilinear(A), kernels.gaussian(0.7), own], [0.5, 2.0, 0.1]
        ),
        lambda _: (
            lambda x, y: (
                0.5 * bilinear(x, y) + 2 * gaussian(0.7)(x, y) + 0.1 * own(x, y)
            )
        ),
    ),
}
RULES = {
    "both": {"speed": True, "gradient": True},
    "speed": {"speed": True, "gradient": False},
    "gradient": {"speed": False, "gradient": True},
    "nesterov": {"speed": False, "gradient": False},
    "constant": {"beta": 0.8},
}


def both_runs(kernel_name, rule_name, form=True, eps=EPS, printed=None, cloud=CLOUD):
    kernel, kernel_at = KERNELS[kernel_name]
    rule = RULES[rule_name]
    make_rule = damping.constant if "beta" in rule else damping.restart
    algorithm = asvgd(
        logdensity, STEP_SIZE, kernel, eps, make_rule(**rule), convection=form
    )
    _, (states, infos) = run_inference_algorithm(
        jax.random.key(0), algorithm, STEPS, initial_position=cloud
    )
    expected = reference_run(
        cloud, STEPS, gradient, kernel_at, STEP_SIZE, eps, rule, form, printed
    )
    return states, infos, expected


def assert_agree(states, expected):
    np.testing.assert_allclose(states.particles, expected[0], rtol=0, atol=1e-8)
    np.testing.assert_allclose(states.momenta, expected[1], rtol=0, atol=1e-8)
    np.testing.assert_array_equal(states.restart_counts, expected[2])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_step_is_the_explicit_sums(kernel, rule):
    states, _, expected = both_runs(kernel, rule)
    assert_agree(states, expected)


@pytest.mark.parametrize("kernel", KERNELS)
def test_step_with_the_papers_q_is_lemma_1(kernel):
    states, _, expected = both_runs(kernel, "gradient", "paper")
    assert_agree(states, expected)


@pytest.mark.parametrize("form", ["paper", False])
@pytest.mark.parametrize("rule", RULES)
def test_every_damping_goes_with_the_other_forms(rule, form):
    states, _, expected = both_runs("sum", rule, form)
    assert_agree(states, expected)


@pytest.mark.parametrize("form", [True, "paper"])
@pytest.mark.parametrize("kernel", ["adaptive", "multiquadric", "own"])
def test_step_in_more_dimensions_than_particles_is_the_same(kernel, form):
    cloud = np.random.default_rng(0).normal(size=(5, 9)) / 2
    states, _, expected = both_runs(kernel, "both", form, cloud=cloud)
    assert_agree(states, expected)


@pytest.mark.parametrize("form", [True, "paper"])
@pytest.mark.parametrize("kernel", ["adaptive", "multiquadric", "sum"])
def test_step_in_blocks_is_the_same(kernel, form, monkeypatch):
    monkeypatch.setattr(forces, "most_stored_particles", lambda _: 0)
    monkeypatch.setattr(forces, "BLOCK_ROWS", 3)
    states, _, expected = both_runs(kernel, "both", form)
    assert_agree(states, expected)


def test_step_without_regularization_is_the_explicit_sums():
    states, _, expected = both_runs("adaptive", "both", eps=0.0)
    assert_agree(states, expected)


@pytest.mark.parametrize("rule", ["speed", "gradient"])
def test_info_reports_the_restarts_and_the_force(rule):
    states, infos, _ = both_runs("sum", rule)
    assert infos.speed_restarts.any() == (rule == "speed")
    assert infos.gradient_restart.any() == (rule == "gradient")
    fired = infos.speed_restarts | infos.gradient_restart[:, None]
    np.testing.assert_array_equal(states.restart_counts == 1, fired)
    first_force = states.momenta[0] / np.sqrt(STEP_SIZE)
    np.testing.assert_allclose(infos.force_norm[0] ** 2, np.sum(first_force**2) / 7)
    np.testing.assert_allclose(
        infos.logdensity[-1], jax.vmap(logdensity)(states.particles[-1])
    )
    assert not infos.nonfinite.any()


@pytest.mark.parametrize(
    ("printed", "kernel"),
    [
        ("half", "gaussian"),
        ("restart", "gaussian"),
        ("ridge", "gaussian"),
        ("index", "bilinear"),
        ("drift", "gaussian"),
    ],
)
def test_step_is_not_the_printed_algorithm(printed, kernel):
    with np.errstate(all="ignore"):
        states, _, wrong = both_runs(kernel, "gradient", "paper", printed=printed)
    assert np.nanmax(np.abs(states.particles - wrong[0])) > 1e-3


def run_on_standard_normal(rule, shift=0.0):
    cloud = np.random.default_rng(1).normal(size=(200, 2)) + shift
    algorithm = asvgd(lambda x: -x @ x / 2, 0.1, kernels.gaussian(0.5), 0.1, rule)
    return run_inference_algorithm(
        jax.random.key(0),
        algorithm,
        1000,
        initial_position=cloud,
        transform=lambda _, info: info.gradient_restart,
    )


def test_restarts_keep_the_variance_and_the_acceleration():
    # As printed: a variance of 0.56, a restart at nearly every step, and a drift away.
    state, restarts = run_on_standard_normal(damping.restart(speed=False), shift=2.0)
    np.testing.assert_allclose(state.particles.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(state.particles.var(axis=0), 1, atol=0.07)
    assert restarts.mean() < 0.05


def test_the_papers_constant_damping_is_stable():
    # As printed, with K + eps I, it blows up.
    state, _ = run_on_standard_normal(damping.constant(0.985), shift=2.0)
    np.testing.assert_allclose(state.particles.var(axis=0), 1, atol=0.07)
