"""The scales are found from gradients alone, and the map is what it claims to be."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from scipy import sparse

from blackjax_asvgd._basics import mark_failures
from blackjax_asvgd._devices import differentiate
from blackjax_asvgd._structure import Terms, curvature, fit_conditional
from blackjax_asvgd._structure.elimination import eliminate
from blackjax_asvgd._structure.quadratic import Part, Quadratic

RNG = np.random.default_rng(0)
GROUP, X = np.repeat(np.arange(12), 10), RNG.normal(size=(120, 6))
Y = 500 + 30 * RNG.normal(size=12)[GROUP] + 10 * RNG.normal(size=120)
WALK = np.cumsum(RNG.normal(0, 0.1, 300)) + RNG.normal(0, 0.3, 300)


def normal(x, mean=0.0, log_sd=0.0):
    return norm.logpdf(x, mean, jnp.exp(log_sd)).sum()


def centred(s, t, mean, x):
    priors = normal(s, 2) + normal(t, 2) + normal(mean, 0, 7) + normal(x, mean, t)
    return priors + normal(Y, x[GROUP], s)


def non_centred(s, t, mean, x):
    priors = normal(s, 2) + normal(t, 2) + normal(mean, 0, 7) + normal(x)
    return priors + normal(Y, mean + jnp.exp(t) * x[GROUP], s)


def correlated_slopes(s, t, rho, x):
    first, second = x[:12], jnp.tanh(rho) * x[:12] + x[12:] / jnp.cosh(rho)
    mean = jnp.exp(t[0]) * first[GROUP] + jnp.exp(t[1]) * second[GROUP] * X[:, 0]
    priors = normal(s, 2) + normal(t, 2) + normal(rho) + normal(x)
    return priors + normal(Y - 500, mean, s)


def random_walk(s, t, x):
    return normal(s) + normal(t) + normal(jnp.diff(x), 0, t) + normal(WALK, x, s)


def walk_around_zero(s, t, mean, x):
    walk = normal(s) + normal(t) + normal(jnp.diff(x), 0, t) + normal(x.sum(), 0, -1)
    return walk + normal(mean) + normal(WALK, mean + x, s)


def bounded_walk(s, t, x):
    jacobian = jnp.sum(jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x))
    level = WALK.min() + np.ptp(WALK) * jax.nn.sigmoid(x)
    return random_walk(s, t, level) + jacobian


def horseshoe(s, t, x):
    mean = X @ (x * jnp.exp(s + t))
    return normal(s) + normal(t) + normal(x) + normal(X[:, 0] + WALK[:120], mean)


def answers(t, mean, x):
    """As NumPyro writes it, so that its derivative at a logit of 0 is wrong."""
    logits, y = (mean + jnp.exp(t) * x)[GROUP], (X[:, 0] > 0) & (GROUP > 0)
    losses = jnp.clip(logits, 0) + jnp.log1p(jnp.exp(-jnp.abs(logits))) - logits * y
    return normal(t) + normal(mean) + normal(x) - losses.sum()


def waiting_times(t, mean, x, y):
    """At 0, far from the data, the few effects in y seem to be scales of those in x."""
    logs = mean + (jnp.exp(t[0]) * x + jnp.exp(t[1]) * jnp.repeat(y, 4))[GROUP]
    priors = normal(t, -2) + normal(mean, 0, 2) + normal(x) + normal(y)
    return priors - jnp.sum(Y * jnp.exp(-logs) + logs)


def centred_waiting_times(t, mean, x, y):
    logs = mean + (x + jnp.repeat(y, 4))[GROUP]
    priors = (
        normal(t, -2) + normal(mean, 0, 2) + normal(x, 0, t[0]) + normal(y, 0, t[1])
    )
    return priors - jnp.sum(Y * jnp.exp(-logs) + logs)


def regression(s, x):
    return normal(s) + normal(x) + normal(WALK[:120], X @ x, s)


# Each with the sizes of its arguments. The scales are `s`, `t` and `rho`.
MODELS = {
    centred: {"s": 1, "t": 1, "mean": 1, "x": 12},
    non_centred: {"s": 1, "t": 1, "mean": 1, "x": 12},
    correlated_slopes: {"s": 1, "t": 2, "rho": 1, "x": 24},
    random_walk: {"s": 1, "t": 1, "x": 300},
    walk_around_zero: {"s": 1, "t": 1, "mean": 1, "x": 300},
    bounded_walk: {"s": 1, "t": 1, "x": 300},
    answers: {"t": 1, "mean": 1, "x": 12},
    horseshoe: {"s": 1, "t": 6, "x": 6},
    waiting_times: {"t": 2, "mean": 1, "x": 12, "y": 3},
    centred_waiting_times: {"t": 2, "mean": 1, "x": 12, "y": 3},
}


def fit(model, sizes, seed=0):
    """What was found, the density, and each coordinate's argument."""
    sites = np.concatenate([[name] * sizes[name] for name in sorted(sizes)])
    with jax.enable_x64():
        origin, unravel = ravel_pytree({n: np.zeros(k) for n, k in sizes.items()})
        program = differentiate(lambda x: model(**unravel(x)), origin).density
    (ones,), general = program.bound, program.general
    batched = jax.jit(jax.vmap(general.call, (None, None, 0)))

    def density(rows, weights=ones):
        blocks = np.resize(rows, (-(-len(rows) // 16), 16, len(sites)))
        with jax.enable_x64():
            found = [batched(general.data, weights, block) for block in blocks]
        pairs = zip(*found, strict=True)
        return mark_failures(*(np.concatenate(x)[: len(rows)] for x in pairs))

    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        terms = Terms(rng, density, len(ones), sites, ones.dtype)
        return fit_conditional(rng, terms, np.zeros(len(sites))), density, sites


def fits_of(models):
    @functools.cache
    def fitted(model):
        (conditional, centre), density, sites = fit(model, models[model])
        z = centre + np.random.default_rng(1).normal(0, 0.5, (4, len(centre)))
        return conditional, z, density, sites

    return fitted


fitted = fits_of(MODELS)


@pytest.mark.parametrize("model", MODELS)
def test_the_scales_are_found(model):
    conditional, _, _, sites = fitted(model)
    assert [*np.delete(sites, conditional.effects)] == [
        n for n in sites if n in ("s", "t", "rho")
    ]
    assert bool(conditional.walls) == (model is bounded_walk)


def test_a_free_entry_of_a_cholesky_factor_does_not_stand_in_for_the_scales():
    days = np.tile(np.arange(10), 12)
    rng = np.random.default_rng(1)
    a, b = rng.normal(0, [[60], [6]], (2, 12))[:, GROUP]  # both well above the noise
    y = rng.normal(a + b * days, 25)

    def slopes(s, t, entry, x):
        first, second = x[:12], entry * x[:12] + jnp.exp(t[1]) * x[12:]
        mean = jnp.exp(t[0]) * first[GROUP] + second[GROUP] * days
        priors = normal(s) + normal(t, 3, 1) + normal(entry, 0, 3) + normal(x)
        return priors + normal(y, mean, 4 + s)

    (conditional, centre), _, sites = fit(slopes, {"s": 1, "t": 2, "entry": 1, "x": 24})
    found = conditional.to_model(centre)[0][sites == "t"]
    np.testing.assert_allclose(found, np.log([a.std(), b.std()]), atol=0.7)


def test_the_scale_of_the_noise_alone_needs_no_map():
    assert fit(regression, {"s": 1, "x": 6})[0] is None


@pytest.mark.parametrize("model", MODELS)
def test_the_map_has_its_inverse_its_jacobian_and_its_gradient(model):
    assert_consistent(*fitted(model)[:3])


def assert_consistent(conditional, z, density):
    position, log_jacobian = conditional.to_model(z)
    np.testing.assert_allclose(conditional.from_model(position), z, atol=1e-6)

    steps = 1e-5 * np.eye(z.shape[1])
    ahead, behind = (conditional.to_model(z[0] + s)[0] for s in (steps, -steps))
    _, log_volume = np.linalg.slogdet((ahead - behind) / 2e-5)
    assert log_jacobian[0] == pytest.approx(log_volume, abs=1e-4)

    ahead, behind = (
        conditional.evaluate(density, z[0] + s)[0] for s in (steps, -steps)
    )
    gradient = conditional.evaluate(density, z)[1][0]
    np.testing.assert_allclose((ahead - behind) / 2e-5, gradient, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("is_x64", [True, False])
def test_jax_has_numpys_values_and_gradients(model, is_x64):
    conditional, z, _, _ = fitted(model)
    gradient = np.random.default_rng(2).normal(size=z.shape)
    position, log_jacobian, pull_back = conditional.forward(z)

    def in_jax(z, gradient):
        found, pull_back = jax.vjp(conditional.transform, z)
        return *found, *pull_back((gradient, jnp.ones(())))

    with jax.enable_x64(is_x64):
        found = jax.jit(jax.vmap(in_jax))(z, gradient)
    wanted = position, log_jacobian, pull_back(gradient)
    for ours, numpys in zip(found, wanted, strict=True):
        tolerance = (1e-9 if is_x64 else 1e-3) * np.abs(numpys).max()
        np.testing.assert_allclose(ours, numpys, atol=tolerance)


def quadratic(parts, priors):
    return Quadratic(parts, priors, np.zeros((0, len(priors))))


def test_a_constraint_on_a_sum_is_one_more_parent():
    blocks = fitted(walk_around_zero)[0].normal.each
    assert max(len(each.parents) for b in blocks for each in b.potentials) <= 3


def test_variances_that_add_are_measured_by_their_total_and_their_ratio():
    def both_for_each_row(s, t, x):
        priors = normal(s, -1) + normal(t, -1) + normal(x)
        return priors + normal(WALK[:100] / WALK[:100].std(), jnp.exp(t) * x, s)

    (conditional, centre), density, _ = fit(
        both_for_each_row, {"s": 1, "t": 1, "x": 100}
    )
    (shares,) = conditional.of_scales
    z = centre + np.outer([-3, 0, 3], np.arange(102) == shares.pair[0])
    position, _ = conditional.to_model(z)
    assert np.ptp(np.logaddexp(*2 * position[:, :2].T)) < 0.3
    np.testing.assert_allclose(conditional.from_model(position), z, atol=1e-8)
    steps = 1e-5 * np.eye(2, 102)
    ahead, behind = conditional.evaluate(density, z[0] + [steps, -steps])[0]
    gradient = conditional.evaluate(density, z)[1][0, :2]
    np.testing.assert_allclose((ahead - behind) / 2e-5, gradient, rtol=1e-4)


def series(count, information):
    """A random walk's blocks, and the curvatures of its parts."""
    steps = sparse.eye_array(count) - sparse.eye_array(count, k=-1)
    matrices = 0 * steps, steps.T @ steps, information * sparse.eye_array(count)
    parts = [Part((), np.ones(count), sparse.csr_array(m)) for m in matrices]
    return eliminate(quadratic(parts, np.ones(count, int))), matrices


@pytest.mark.parametrize("weight", [0.1, 1, 10])
def test_a_series_that_the_data_hardly_informs_needs_few_dense_axes(weight):
    blocks, matrices = series(1000, 1e-3)
    assert sum(len(b.effects) for b in blocks.each if not sparse.issparse(b.axes)) < 256
    weights = np.outer([1, weight, 1], np.ones(1000))
    mean, ahead = (blocks.forward(weights, u * np.eye(1000))[0] for u in (0, 1))
    precision = weight * matrices[1] + matrices[2]
    widths = np.linalg.eigvalsh((ahead - mean).T @ precision @ (ahead - mean)) ** -0.5
    np.testing.assert_allclose(widths, 1, atol=0.05)


def test_the_code_to_compile_does_not_grow_with_the_length_of_a_series():
    def size_of_the_code(count):
        blocks, _ = series(count, 1)
        inputs = np.c_[[1.0, 2, 3]], RNG.normal(size=(count, 1))
        in_jax = jax.jit(lambda *inputs: blocks.forward(*inputs)[0])
        wanted = blocks.forward(*inputs)[0]
        np.testing.assert_allclose(in_jax(*inputs), wanted, atol=1e-4)
        return len(str(jax.make_jaxpr(in_jax)(*inputs)).splitlines())

    assert size_of_the_code(6010) < 1.2 * size_of_the_code(1502)


@pytest.mark.parametrize(
    "model", [centred, non_centred, random_walk, walk_around_zero, answers, horseshoe]
)
def test_normal_effects_become_standard_normal_whatever_the_scales(model):
    conditional, z, density, _ = fitted(model)
    misses = (conditional.evaluate(density, z)[1] + z)[:, conditional.effects]
    assert np.sqrt(np.mean(misses**2)) < 0.2


def test_the_map_of_crossed_effects_grows_in_step_with_the_model():
    def size_of_the_map(count):
        sizes, rows = [1, count, 3 * count], 60 * count
        priors = np.repeat(np.arange(3), sizes)
        design = sparse.hstack(
            [
                sparse.eye_array(n, format="csr")[RNG.integers(n, size=rows)]
                for n in sizes
            ]
        )
        matrices = [sparse.diags_array(1.0 * (priors == n)) for n in range(3)]
        matrices.append(design.T @ design)
        parts = [Part(np.zeros(0), 0.0 * priors, sparse.csr_array(m)) for m in matrices]
        return len(pickle.dumps(eliminate(quadratic(parts, priors))))

    assert size_of_the_map(3000) < 12 * size_of_the_map(300)


@pytest.mark.parametrize("numbers", [*itertools.permutations([1, 2, 3])])
def test_a_level_is_mapped_after_its_trend_however_they_are_numbered(numbers):
    """Each of three random walks drifts by the one before, and the last is observed."""
    each = [np.eye(20, 60, 20 * n) for n in range(3)]
    steps = np.eye(20) - np.eye(20, k=-1)
    shocks = [steps @ each[0], steps @ each[1] - each[0], steps @ each[2] - each[1]]
    roots = [0 * each[0], *(shocks[n] for n in np.argsort(numbers)), each[2]]
    matrices = [root.T @ root for root in roots]
    parts = [Part(np.zeros(0), np.zeros(60), sparse.csr_array(m)) for m in matrices]
    blocks = eliminate(quadratic(parts, np.repeat(numbers, 20)))

    weights = np.ones((5, 60))
    weights[numbers[2]] = 1e4  # the level all but follows its trend
    axes, _, _ = blocks.forward(weights, np.eye(60))
    precision = np.tensordot(weights[:, 0], matrices, 1)
    widths = np.linalg.eigvalsh(axes.T @ precision @ axes) ** -0.5
    assert np.abs(np.log(widths)).max() < np.log(4)  # other orders have up to 60


def test_rounding_does_not_mirror_the_axes():
    def axes_of(seed):
        noise = np.random.default_rng(seed).normal(0, 1e-13, (8, 8))
        matrices = np.diag(np.arange(1.0, 9)) + noise + noise.T, np.eye(8)
        parts = [Part(np.zeros(0), np.zeros(8), sparse.csr_array(m)) for m in matrices]
        blocks = eliminate(quadratic(parts, np.ones(8, int)))
        return blocks.forward(np.ones((2, 8)), np.eye(8))[0]

    for seed in range(1, 4):
        np.testing.assert_allclose(axes_of(seed), axes_of(0), atol=1e-9)


def test_a_hessian_with_too_many_entries_gets_no_map(monkeypatch):
    monkeypatch.setattr(curvature, "MAX_ENTRIES", 10)
    assert fit(horseshoe, MODELS[horseshoe])[0] is None


def test_the_terms_are_the_summands_also_inside_jit():
    def density(x):
        inner = jax.jit(lambda x: x[0] ** 2 - jnp.sum(x**3))
        return 2 * inner(x) + jnp.sum(jnp.stack([jnp.sin(x[1]), x[0] * x[1]]))

    x = np.array([2, 3], np.float32)
    program = differentiate(density, x).density
    terms = [program.general.call(program.data, w, x)[0] for w in np.eye(4, dtype="f")]
    np.testing.assert_allclose(terms, [8, -70, np.sin(3), 6], rtol=1e-6)
