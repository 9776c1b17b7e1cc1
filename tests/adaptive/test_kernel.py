"""``adaptive_asvgd`` on log densities with known answers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from helpers import assert_moments
from kernel import Counted
from scipy import special

from blackjax_asvgd import (
    AdaptiveASVGDInfo,
    AdaptiveASVGDState,
    adaptive_asvgd,
    asvgd,
    damping,
)

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
POSITION = {"log_rate": jnp.zeros(2), "level": 0.0}
SHAPES = np.array([0.5, 4.0])


def skewed(position):
    """Logs of gamma variables, and a far, wide normal that follows one of them."""
    x = position["log_rate"]
    gap = position["level"] - 3000 - 100 * x[1]
    return jnp.sum(SHAPES * x - jnp.exp(x)) - (gap / 20) ** 2 / 2


def assert_is_skewed(particles):
    mean, sd = special.digamma(SHAPES), special.polygamma(1, SHAPES) ** 0.5
    assert_moments(np.asarray(particles["log_rate"]), mean, sd, 0.05)
    level = 3000 + 100 * mean[1], np.hypot(100 * sd[1], 20)
    assert_moments(np.asarray(particles["level"]), *level, 0.05)


def run(algorithm, position, num_steps, key=KEY):
    """The last state, and every step's info."""
    first = algorithm.init(position, key)
    return jax.lax.scan(lambda s, _: algorithm.step(key, s), first, length=num_steps)


@pytest.fixture(scope="module")
def algorithm():
    return adaptive_asvgd(skewed)


@pytest.fixture(scope="module")
def history(algorithm):
    states, infos = [algorithm.init(POSITION, KEY)], []
    for _ in range(60):
        state, info = algorithm.step(KEY, states[-1])
        states, infos = [*states, state], [*infos, info]
    return states, infos


def test_the_steps_make_a_skewed_target_right(history):
    states, infos = history
    with pytest.raises(AssertionError):
        assert_is_skewed(states[0].particles)
    assert_is_skewed(states[30].particles)
    assert infos[29].settled and 0.1 < infos[29].misfit < 3


def test_the_state_is_in_the_users_coordinates(history):
    before, after = history[0][3:5]
    for tree in (after.particles, after.momenta):
        assert jax.tree.map(jnp.shape, tree) == {"log_rate": (96, 2), "level": (96,)}
        assert tree["level"].dtype == np.float32
    moved = after.particles["level"] - before.particles["level"]
    expected = np.sqrt(before.step_size) * before.momenta["level"]
    np.testing.assert_allclose(moved, expected, atol=1e-3)
    np.testing.assert_allclose(
        after.logdensity, jax.vmap(skewed)(after.particles), atol=1e-4
    )


def test_the_counters_grow_until_the_momenta_point_uphill(algorithm, history):
    states, infos = history
    for before, after, info in zip(states, states[1:], infos, strict=False):
        expected = 1 if info.gradient_restart else before.restart_counts + 1
        np.testing.assert_array_equal(after.restart_counts, expected)
    state = states[5]
    assert not infos[5].gradient_restart
    backwards = state._replace(momenta=jax.tree.map(jnp.negative, state.momenta))
    state, info = algorithm.step(KEY, backwards)
    assert info.gradient_restart and (state.restart_counts == 1).all()


def test_a_settled_cloud_stays_until_it_is_disturbed(algorithm, history):
    states, infos = history
    assert all(info.settled for info in infos[30:])
    jax.tree.map(
        np.testing.assert_array_equal, states[31].particles, states[60].particles
    )
    particles = states[60].particles | {"level": states[60].particles["level"] + 30}
    state, info = algorithm.step(KEY, states[60]._replace(particles=particles))
    assert not info.settled
    for _ in range(60):
        state, info = algorithm.step(KEY, state)
    assert_is_skewed(state.particles)


def test_blackjax_can_drive_it():
    algorithm = adaptive_asvgd(skewed, 151, batch_size=40)
    state, (_, infos) = run_inference_algorithm(
        KEY, algorithm, 30, initial_position=POSITION
    )
    assert state.restart_counts.shape == (151,) and infos.settled[-1]
    assert_is_skewed(state.particles)


def test_momentum_saves_steps():
    def error_after_fifteen_steps(**options):
        algorithm = adaptive_asvgd(lambda x: jnp.sum(x / 2 - jnp.exp(x)), **options)
        state, _ = run(algorithm, jnp.zeros(8), 15)
        sds = np.std(state.particles, axis=0) / special.polygamma(1, 0.5) ** 0.5
        return np.sqrt(np.mean((sds - 1) ** 2))

    plain = error_after_fifteen_steps(damping=damping.constant(0.0))
    assert error_after_fifteen_steps() < 0.08 < 0.12 < plain


def test_many_badly_scaled_regressions_settle_under_vmap():
    rng, scales = np.random.default_rng(0), np.array([0.01, 1, 100])
    x = (1 + rng.normal(size=(40, 30, 3))) * scales
    y = x @ (1 / scales) + rng.normal(size=(40, 30))

    def fit(key, x, y):
        algorithm = adaptive_asvgd(lambda b: -jnp.sum((y - x @ b) ** 2) / 2)
        state, count = jax.lax.while_loop(
            lambda pair: ~pair[0].settled & (pair[1] < 100),
            lambda pair: (algorithm.step(key, pair[0])[0], pair[1] + 1),
            (algorithm.init(jnp.zeros(3), key), 0),
        )
        return state.particles, count

    clouds, counts = jax.jit(jax.vmap(fit))(jax.random.split(KEY, 40), x, y)
    assert counts.max() < 30
    for cloud, design, outcome in zip(np.asarray(clouds), x, y, strict=True):
        covariance = np.linalg.inv(design.T @ design)
        mean, sd = covariance @ design.T @ outcome, np.diag(covariance) ** 0.5
        assert_moments(cloud, mean, sd, 0.01)


def test_more_dimensions_than_particles_need_no_square_matrix():
    sds = np.geomspace(0.01, 100, 1000)
    algorithm = adaptive_asvgd(lambda x: -jnp.sum(((x - 3) / sds) ** 2) / 2)
    lowered = jax.jit(partial(run, algorithm, num_steps=20)).lower(jnp.zeros(1000))
    assert "1000x1000" not in lowered.as_text()
    state, infos = lowered.compile()(jnp.zeros(1000))
    assert len(state.particles) < 1000 and infos.settled[-1]
    assert infos.misfit.max() < 1e-4
    assert_moments(np.asarray(state.particles), 3, sds, 0.02)


@pytest.mark.usefixtures("careful_compiling")
@pytest.mark.parametrize("precision", [1 / 9, -0.99 / 150])
def test_few_particles_learn_a_stiff_or_a_wide_sum(precision):
    """Of 300 effects. Their sum has the precision 1 / 150 by itself."""
    algorithm = adaptive_asvgd(lambda x: -x @ x - precision * x.sum() ** 2 / 2, 256)
    state, _ = run(algorithm, jnp.ones(300), 30)
    cloud, variance = np.asarray(state.particles), 1 / (1 / 150 + precision)
    assert state.settled
    assert_moments(cloud.sum(axis=1), 0, variance**0.5, 0.05)
    assert_moments(cloud, 0, np.sqrt(0.5 + (variance - 150) / 300**2), 0.05)


def test_a_target_that_is_about_standard_needs_no_search():
    def cost_of_the_start(mean, sd):
        density = Counted(lambda x: -jnp.sum(((x - mean) / sd) ** 2) / 2)
        jax.block_until_ready(adaptive_asvgd.init(jnp.zeros(3), density, KEY))
        return density.count

    assert cost_of_the_start(0.3, 1.2) < 1.5 * 96 < cost_of_the_start(300, 20)


def test_its_two_halves_are_the_algorithm(history):
    state = adaptive_asvgd.init(POSITION, skewed, KEY)
    kernel = adaptive_asvgd.build_kernel()
    for _ in range(3):
        state, info = kernel(KEY, state, skewed)
    assert isinstance(state, AdaptiveASVGDState) and isinstance(info, AdaptiveASVGDInfo)
    jax.tree.map(np.testing.assert_array_equal, state, history[0][3])


TROUBLES = {
    "flat": lambda x: -(x[0] ** 2),
    "constant": lambda x: 0 * x[0],
    "unidentified": lambda x: -((x[0] + x[1]) ** 2),
    "separated": lambda x: jax.nn.log_sigmoid(x[0]) - x[1] ** 2,
    "unbounded": lambda x: x[0] - x[1] ** 2,
    "slow tails": lambda x: -jnp.log1p(x[0] ** 2) / 2 - x[1] ** 2,
    "outside the support": lambda x: jnp.log(x[0] - 0.5) - x @ x,
}


@pytest.mark.parametrize("is_x64", [False, True])
@pytest.mark.usefixtures("careful_compiling")
def test_an_improper_posterior_never_settles_and_a_bad_start_is_flagged(is_x64):
    @jax.jit
    def infos_of(case, key):
        algorithm = adaptive_asvgd(partial(jax.lax.switch, case, [*TROUBLES.values()]))
        return run(algorithm, jnp.zeros(2), 500, key)[1]

    with jax.enable_x64(is_x64):
        for case, name in enumerate(TROUBLES):
            for key in jax.random.split(KEY, 10):
                infos = infos_of(case, key)
                assert not infos.settled.any(), name
    assert infos.nonfinite.all()


def test_a_bad_start_is_refused(algorithm):
    with pytest.raises(ValueError, match="NaN or infinite at `position`"):
        algorithm.init(POSITION | {"log_rate": jnp.full(2, 200.0)}, KEY)
    with pytest.raises(ValueError, match="holds NaN"):
        algorithm.init(POSITION | {"level": np.nan}, KEY)
    with pytest.raises(TypeError, match="needs a key"):
        algorithm.init(POSITION)
    with pytest.raises(ValueError, match="scalar for one position"):
        algorithm.init(POSITION | {"level": jnp.zeros(5)}, KEY)
    with pytest.raises(ValueError, match=r"`num_particles`.*at least 4"):
        adaptive_asvgd(skewed, 1)


def test_bad_particles_are_refused_or_flagged(algorithm, history):
    state = history[0][5]
    fewer = jax.tree.map(lambda leaf: leaf[:10], state.particles)
    with pytest.raises(ValueError, match=r"`state\.particles` has the shapes"):
        algorithm.step(KEY, state._replace(particles=fewer))
    same = jax.tree.map(lambda leaf: jnp.full_like(leaf, 0.1), state.particles)
    with pytest.raises(ValueError, match="96 particles are identical"):
        algorithm.step(KEY, state._replace(particles=same))
    with pytest.raises(ValueError, match="96 particles are identical"):
        asvgd(skewed).init(same)
    _, info = jax.jit(algorithm.step)(KEY, history[0][0]._replace(particles=same))
    assert info.collapsed and not info.settled
    assert not any(info.collapsed for info in history[1])


@pytest.mark.parametrize("dimension", [3, 40])
def test_it_is_the_same_under_a_trace_and_outside_one(dimension, float64):
    """Outside one it runs in NumPy. With 40 dimensions its whitening has a low rank."""
    scales = np.geomspace(0.1, 50, dimension)
    algorithm = adaptive_asvgd(
        lambda x: jnp.sum(3 * x / scales - jnp.exp(x / scales)), 48
    )
    state = algorithm.init(jnp.zeros(dimension), KEY)
    for _ in range(5):
        state, _ = algorithm.step(KEY, state)
    traced, _ = jax.jit(partial(run, algorithm, num_steps=5))(jnp.zeros(dimension))
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, traced)
    np.testing.assert_allclose(
        (state.particles - traced.particles) / scales, 0, atol=1e-6
    )
