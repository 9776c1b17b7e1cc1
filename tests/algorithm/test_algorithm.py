"""ASVGD as a BlackJAX algorithm: its properties, transformations and refusals."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from blackjax.sgmcmc.gradients import grad_estimator
from hypothesis import given
from hypothesis import strategies as st

from blackjax_asvgd import asvgd, damping, kernels

KEY = jax.random.key(0)
SEEDS = st.integers(0, 2**31)
MIXED = kernels.weighted_sum([kernels.bilinear(), kernels.gaussian()], [0.2, 1.0])


def normal(x):
    return -0.5 * jnp.sum(x**2)


def cloud(seed=0, shape=(12, 3)):
    return np.random.default_rng(seed).normal(size=shape)


def runner(algorithm, num_steps=8):
    def run(particles):
        state = algorithm.init(particles)
        return jax.lax.scan(
            lambda s, _: algorithm.step(KEY, s), state, length=num_steps
        )

    return jax.jit(run)


run_mixed = runner(asvgd(normal, kernel=MIXED))


@given(SEEDS, st.permutations(range(12)))
def test_permuting_the_particles_permutes_the_result(seed, order):
    with jax.enable_x64():
        plain, _ = run_mixed(cloud(seed))
        permuted, _ = run_mixed(cloud(seed)[order])
    expected = np.asarray(plain.particles)[order]
    np.testing.assert_allclose(permuted.particles, expected, atol=1e-9)


run_tree = runner(asvgd(lambda p: normal(p["a"]) + normal(p["b"][0]), kernel=MIXED))


@given(SEEDS)
def test_a_pytree_and_its_flattened_form_agree(seed):
    flat = cloud(seed)
    with jax.enable_x64():
        tree, _ = run_tree({"a": flat[:, 0], "b": (flat[:, 1:].reshape(12, 2, 1),)})
        expected, _ = run_mixed(flat)
    joined = np.column_stack([tree.particles["a"], np.squeeze(tree.particles["b"][0])])
    np.testing.assert_allclose(joined, expected.particles, atol=1e-12)


@jax.jit
def first_moves(particles, sigma, step_size):
    ours = asvgd(normal, step_size, kernels.gaussian(sigma), 0.1, damping.constant(0))
    theirs = blackjax.svgd(jax.grad(normal), optax.sgd(step_size))
    # The first step only sets the momenta.
    return (
        runner(ours, 2)(particles)[0].particles,
        theirs.step(theirs.init(particles, {"length_scale": 2 * sigma**2})).particles,
    )


@given(SEEDS, st.floats(0.2, 3), st.floats(0.01, 1))
def test_without_damping_the_first_move_is_svgd(seed, sigma, step_size):
    with jax.enable_x64():
        ours, theirs = first_moves(cloud(seed), sigma, step_size)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_traces_once_and_keeps_the_dtype(dtype, float64):
    kernel = kernels.weighted_sum(
        [kernels.bilinear(np.eye(3)), kernels.inverse_multiquadric(np.float64(1))],
        np.ones(2),
    )
    algorithm = asvgd(normal, np.float64(0.1), kernel)
    traces = []

    @jax.jit
    def step(state):
        traces.append(state)
        return algorithm.step(KEY, state)

    with jax.numpy_dtype_promotion("strict"):
        state = algorithm.init(cloud().astype(dtype), KEY)
        for _ in range(3):
            state, info = step(state)
    assert isinstance(algorithm, blackjax.SamplingAlgorithm)
    assert len(traces) == 1
    floats = {x.dtype for x in jax.tree.leaves((state, info)) if x.dtype.kind == "f"}
    assert floats == {np.dtype(dtype)}


def test_vmap_runs_independent_clouds(float64):
    clouds = cloud(shape=(2, 12, 3))
    together, _ = jax.vmap(run_mixed)(clouds)
    alone, _ = run_mixed(clouds[1])
    np.testing.assert_allclose(together.particles[1], alone.particles, atol=1e-9)


def test_build_kernel_in_batches_is_the_same_step(float64):
    transition = asvgd.build_kernel(MIXED, batch_size=5)
    step = jax.jit(lambda state, size: transition(KEY, state, normal, size)[0])
    state = asvgd.init(cloud())
    for _ in range(8):
        state = step(state, 0.1)
    expected, _ = run_mixed(cloud())
    np.testing.assert_allclose(state.particles, expected.particles, atol=1e-9)


def test_a_users_kernel_receives_pytrees():
    def kernel(x, y):
        return jnp.exp(-0.5 * jnp.sum((x["a"] - y["a"]) ** 2))

    own, built_in = (
        runner(asvgd(lambda p: normal(p["a"]), kernel=k))({"a": cloud()})[0]
        for k in (kernel, kernels.gaussian(1.0))
    )
    np.testing.assert_allclose(own.particles["a"], built_in.particles["a"], atol=1e-4)


def test_float32_holds_far_from_the_origin():
    near, _ = runner(asvgd(normal))(cloud())
    far, _ = runner(asvgd(lambda x: normal(x - 3000)))(cloud() + 3000)
    np.testing.assert_allclose(far.particles - 3000, near.particles, atol=5e-3)


@pytest.mark.parametrize("size", [500, 20_000])
def test_no_array_is_as_large_as_all_pairs_times_the_dimension(size):
    algorithm = asvgd(normal, kernel=MIXED)
    state = jax.eval_shape(algorithm.init, jnp.zeros((size, 40)))
    memory = jax.jit(algorithm.step).lower(KEY, state).compile().memory_analysis()
    matrices = 10 if size == 500 else 0.1
    assert memory.temp_size_in_bytes < matrices * 4 * size**2


def test_a_bad_particle_does_not_infect_the_others():
    def logdensity(x):
        return normal(jnp.sqrt(x) - 2)

    start = np.abs(cloud(shape=(30, 1))) + 0.01
    start[0] = -50.0
    state, infos = runner(asvgd(logdensity, 0.5), 100)(start)
    assert infos.nonfinite[0, 0] and not infos.nonfinite[0, 1:].any()
    assert np.isfinite(state.particles).all()
    assert (state.particles[1:] > 0).all()
    assert np.median(state.particles) > 2


def test_a_particle_that_steps_into_nan_is_held_back():
    algorithm = asvgd(lambda x: jnp.sum(jnp.log(x) - x))
    step = jax.jit(algorithm.step)
    state, _ = step(KEY, algorithm.init(np.array([[1.0], [2.0], [3.0]])))
    moved, info = step(KEY, state._replace(momenta=state.momenta.at[0].set(-100.0)))
    np.testing.assert_array_equal(info.nonfinite, [True, False, False])
    assert moved.particles[0, 0] == 1.0
    assert moved.particles[2, 0] != 3.0
    assert np.abs(moved.momenta).max() < 1


def test_minibatches_find_the_conjugate_posterior():
    data = np.sort(np.random.default_rng(0).normal(3, 1, 400)).astype(np.float32)
    estimator = grad_estimator(normal, lambda x, y: normal(y - x), len(data))
    algorithm = asvgd.stochastic(estimator)

    def step(state, key):
        batch = jax.random.choice(key, data, (100,))
        return algorithm.step(key, state, batch, 1e-5)[0], None

    start = algorithm.init(cloud(shape=(50,)) * 0.1 + 2.5)
    state, _ = jax.lax.scan(step, start, jax.random.split(KEY, 3000))
    sd = 401**-0.5
    assert abs(state.particles.mean() - data.sum() / 401) < 0.5 * sd
    assert abs(state.particles.std() / sd - 1) < 0.15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: asvgd(normal, step_size=0), "`step_size` must be a positive"),
        (lambda: asvgd(normal, step_size=np.nan), "`step_size` must be a positive"),
        (lambda: asvgd(normal, regularization=-1), "`regularization` must be"),
        (lambda: asvgd(normal, batch_size=0), "`batch_size` must be"),
        (lambda: asvgd(normal, damping=0.9), "damping.constant"),
        (lambda: asvgd(normal, kernel="rbf"), "kernels.gaussian()"),
        (lambda: asvgd(normal, kernel=kernels.gaussian), "kernels.gaussian()"),
        (lambda: asvgd(normal, kernel=kernels.coordinatewise), "kernels.gaussian()"),
        (lambda: asvgd(normal, convection="chain"), "'paper' for that of Lemma 1"),
        (lambda: kernels.coordinatewise(np.zeros((2, 3))), "no row of zeros"),
        (lambda: kernels.coordinatewise(np.ones(3)), r"shape \(3,\)"),
        (
            lambda: asvgd(normal, 0.1, kernels.coordinatewise(np.eye(2))).init(cloud()),
            "has 3 numbers. Pass one column for each",
        ),
        (
            lambda: asvgd(normal, 0.1, kernels.coordinatewise(), 0).init(
                cloud(shape=(20, 3))
            ),
            "singular.*Pass a positive `regularization`",
        ),
        (lambda: kernels.gaussian(-1.0), "`bandwidth` must be a positive"),
        (lambda: kernels.inverse_multiquadric(0), "`bandwidth` must be a positive"),
        (lambda: kernels.weighted_sum([MIXED], [-1]), "`weights` must be"),
        (lambda: kernels.weighted_sum([MIXED], [1, 2]), "one weight for each"),
        (lambda: damping.constant(1.0), r"`beta` must be in \[0, 1\)"),
        (lambda: damping.constant(-0.1), r"`beta` must be in \[0, 1\)"),
        (lambda: kernels.bilinear([[1, 1], [0, 1]]), "not symmetric"),
        (lambda: kernels.bilinear([[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: kernels.bilinear(np.ones(3)), r"shape \(3,\)"),
        (
            lambda: asvgd(normal, kernel=kernels.bilinear(np.eye(2))).init(cloud()),
            "Pass a 3 x 3 matrix",
        ),
        (
            lambda: asvgd(normal, 0.1, kernels.bilinear(), 0).init(cloud()),
            "singular.*Pass a positive `regularization`",
        ),
        (
            lambda: asvgd.init({"a": np.zeros(3), "b": np.zeros(4)}),
            r"same.*leading axis.*\['b'\]",
        ),
        (lambda: asvgd(normal, regularization=0).init(np.eye(5, 2)), "singular"),
        (lambda: asvgd.init(1.0), "leading axis"),
        (lambda: asvgd.init(np.arange(4)), "astype"),
        (lambda: asvgd.init(np.array([0, np.nan])), "NaN"),
        (lambda: asvgd(lambda x: -(x**2)).init(cloud()), "must return a scalar"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("keyword", ["particles", "position"])
@pytest.mark.parametrize(
    "init",
    [asvgd.init, asvgd(jnp.sum).init, asvgd.stochastic(lambda x, _: -x).init],
    ids=["bare", "algorithm", "stochastic"],
)
def test_init_takes_blackjaxs_keyword_and_ours(init, keyword):
    np.testing.assert_array_equal(init(**{keyword: np.eye(3)}).particles, np.eye(3))
    with pytest.raises(TypeError, match="another name for `particles`"):
        init(np.eye(3), position=np.eye(3))
