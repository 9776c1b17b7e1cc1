"""Control flow, random keys and discrete supports: right, or refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, sample
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from scipy import special, stats

from blackjax_asvgd import add_posterior_predictive, from_model
from blackjax_asvgd._frontends import open_model

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning:funsor"),
]
ROWS = np.random.default_rng(0).normal(size=(2, 400))
SERIES = np.array([0.0, 10.0, 20.0])


def normal(name, *parameters, **options):
    return numpyro.sample(name, dist.Normal(*parameters), **options)


def at(model, count=2000, pointwise=None, **position):
    """The result for so many draws at almost one position."""
    jitter = np.linspace(0, 1e-5, count)
    particles = {name: np.add.outer(jitter, value) for name, value in position.items()}
    return from_model(model).to_inference_data(
        0, particles, False, log_likelihood=pointwise
    )


def observe_rows(mean, y):
    with numpyro.plate("row", 400, subsample_size=5) as rows:
        normal("y", mean, obs=y[rows])


def subsampled_in_a_scan():
    mean = normal("mean")
    scan(lambda _, y: (None, observe_rows(mean, y)), None, ROWS)


def subsampled_in_a_cond():
    mean = normal("mean")

    def observe(y):
        observe_rows(mean, y)

    cond(mean < 100, observe, observe, jnp.asarray(ROWS[0]))


@pytest.mark.parametrize(
    ("model", "y"), [(subsampled_in_a_scan, ROWS), (subsampled_in_a_cond, ROWS[0])]
)
def test_a_plate_inside_control_flow_gets_all_its_rows(model, y):
    idata = at(model, 2, mean=0.3)
    exact = stats.norm.logpdf(0.3) + stats.norm.logpdf(y, 0.3).sum()
    np.testing.assert_allclose(idata.sample_stats.lp, exact, rtol=1e-5)
    np.testing.assert_allclose(idata.observed_data.y, y, rtol=1e-6)


def walk(reverse=False, noise=0.1):
    def step(_, y):
        x = normal("x", 0, 30)
        normal("y", x, noise, obs=y)
        return None, x

    return scan(step, None, SERIES, reverse=reverse)[1]


def scope_around_a_scan():
    handlers.scope(walk, "a")()


def scope_around_a_scan_with_a_namesake():
    normal("y")
    with handlers.scope(prefix="a"):
        scan(lambda _, y: (None, normal("y", obs=y)), None, SERIES)


def dropout():
    kept = jax.random.bernoulli(numpyro.prng_key(), 0.5, (3,))
    normal("y", kept * normal("a"), obs=SERIES)


def blocked_site():
    with handlers.block():
        noise = normal("noise")
    normal("y", normal("a") + noise, obs=SERIES)


def blocked_plate():
    with handlers.block(hide=["row"]):
        observe_rows(normal("a"), jnp.asarray(ROWS[0]))


def key_inside_a_scan():
    a = normal("a")

    def step(_, y):
        return None, normal("y", a + jax.random.normal(numpyro.prng_key()), obs=y)

    scan(step, None, SERIES)


def support_from_a_discrete_site():
    top = 1.0 + numpyro.sample("k", dist.Bernoulli(0.5))
    numpyro.sample("x", dist.Uniform(0, top))


def uneven_bounds():
    with numpyro.plate("pair", 2):
        normal("x", numpyro.sample("k", dist.DiscreteUniform(np.array([0, 1]), 3)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (scope_around_a_scan, "'a/x'.*Move the scope inside"),
        (scope_around_a_scan_with_a_namesake, "'y'.*Move the scope inside"),
        (dropout, "'y' depends on random numbers"),
        (blocked_site, "'y' depends on random numbers"),
        (blocked_plate, "'y' depends on random numbers"),
        (key_inside_a_scan, "'y' depends on random numbers"),
        (support_from_a_discrete_site, "support of 'x' depends on a discrete"),
        (uneven_bounds, "'k' cannot be listed"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_model_without_one_meaning_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        sample(0, model)


def test_the_users_own_key_is_kept_and_a_random_output_is_drawn_afresh():
    def model():
        with handlers.seed(rng_seed=3):
            shift = jax.random.normal(numpyro.prng_key())
        a = normal("a", shift)
        numpyro.deterministic("noisy", a + jax.random.normal(numpyro.prng_key()))

    with handlers.seed(rng_seed=3):
        shift = float(jax.random.normal(numpyro.prng_key()))
    idata = at(model, a=2.0)
    np.testing.assert_allclose(idata.sample_stats.lp, stats.norm.logpdf(2, shift), 1e-4)
    assert_moments(draws(idata, "noisy"), 2, 1)


def test_a_reversed_scan_keeps_its_order_from_the_start_to_the_predictions():
    def model():
        numpyro.deterministic("last", walk(reverse=True)[-1])

    idata = sample(0, model, initial_values={"x": SERIES})
    assert_moments(draws(idata, "x"), SERIES, 0.1)
    predicted = add_posterior_predictive(0, idata, model).posterior_predictive
    np.testing.assert_allclose(predicted.y.mean(["chain", "draw"]), SERIES, atol=0.02)
    np.testing.assert_allclose(predicted["last"], idata.posterior["last"])


def test_start_values_and_gaps_follow_a_reversed_scan():
    def model():
        def step(top, row):
            x = numpyro.sample("x", dist.Uniform(0, top))
            normal("y", x, obs=row[0], obs_mask=row[1])
            return x, None

        scan(step, 100.0, (SERIES, np.array([False, True, True])), reverse=True)

    values = {"x": np.array([1.0, 5.0, 50.0]), "y_unobserved": np.array([7.0, 0, 0])}
    with open_model(model, (), None) as reader:
        (row, *_), _ = reader.starts(np.random.default_rng(0), None, values)
        outputs = reader.problem(8, False).target.outputs
        found = outputs.call(outputs.data, row.astype(np.float32))
    np.testing.assert_allclose(found["x"], values["x"], rtol=1e-5)
    np.testing.assert_allclose(found["y"], [7, 10, 20])


def test_a_discrete_site_is_drawn_given_a_reversed_scan():
    def model():
        k = numpyro.sample("k", dist.Bernoulli(0.5))
        normal("z", walk(reverse=True, noise=10)[0] + 20 * k, obs=20.0)

    idata = at(model, 50, False, x=SERIES[::-1])  # NumPyro's positions go by iteration
    np.testing.assert_allclose(idata.posterior.x[0, 0], SERIES)
    assert (idata.posterior.k == 1).all()


def test_a_discrete_site_that_starts_at_one_and_scales_a_hierarchy():
    def model():
        k = numpyro.sample("k", dist.DiscreteUniform(1, 3))
        numpyro.deterministic("twice", 2 * k)
        mu = normal("mu", 0, 0.1)
        normal("free", mu, k)
        normal("y", k + mu, 0.3, obs=3.0)

    idata = sample(0, model)
    chances = special.softmax(stats.norm.logpdf(3, [1, 2, 3], 0.1**0.5))
    k = draws(idata, "k")
    assert set(k) == {2, 3} and np.mean(k == 3) == pytest.approx(chances[2], abs=0.006)
    np.testing.assert_array_equal(draws(idata, "twice"), 2 * k)
    assert draws(idata, "free").std() == pytest.approx(3, rel=0.1)
    predicted = add_posterior_predictive(0, idata, model).posterior_predictive
    assert predicted.y.mean() == pytest.approx(3, abs=0.05)


class Sign(dist.Distribution):
    support, has_enumerate_support = dist.constraints.integer_interval(-1, 1), True

    def sample(self, key, sample_shape=()):
        return 2 * jax.random.bernoulli(key, 0.8, sample_shape) - 1

    def log_prob(self, value):
        return jnp.log(jnp.where(value > 0, 0.8, 0.2))

    def enumerate_support(self, expand=True):
        return jnp.array([-1, 1])


@pytest.mark.parametrize("is_scanned", [False, True])
@pytest.mark.parametrize(
    ("prior", "values", "chances"),
    [
        (lambda: dist.DiscreteUniform(-2, 0), [-2, -1, 0], 1 / 3),
        (lambda: dist.DiscreteUniform(5, 6), [5, 6], 1 / 2),
        (Sign, [-1, 1], [0.2, 0.8]),
    ],
)
def test_discrete_sites_are_summed_over_their_own_values(
    prior, values, chances, is_scanned
):
    y = np.array([-1.0, 0.5, 4.0])

    def model():
        a = normal("a")

        def observe(_, y):
            normal("y", a * numpyro.sample("k", prior()), obs=y)
            return None, None

        if is_scanned:
            return scan(observe, None, y)
        with numpyro.plate("row", 3):
            observe(None, y)

    terms = stats.norm.logpdf(y[:, None], 0.7 * np.array(values)) + np.log(chances)
    terms = special.logsumexp(terms, axis=1)
    target = from_model(model)
    lp = target.logdensity_fn({"a": 0.7})
    assert lp == pytest.approx(stats.norm.logpdf(0.7) + terms.sum(), rel=1e-5)
    if not is_scanned:
        idata = at(model, a=0.7)
        np.testing.assert_allclose(idata.log_likelihood.y[0, 0], terms, rtol=1e-4)
        assert set(draws(idata, "k").ravel()) <= set(values)


@pytest.mark.parametrize("is_passed", [True, False])
def test_numpy_data_with_a_latent_bound(is_passed):
    data = np.array([0.5, 2.0, 1.0])

    def model(y=None):
        bound = numpyro.sample("bound", dist.Pareto(2.0, 3.0))
        numpyro.sample("y", dist.Uniform(0, bound), obs=data if y is None else y)

    target = from_model(model, (data,) * is_passed)
    exact = stats.pareto.logpdf(3, 3, scale=2) - 3 * np.log(3)
    assert target.logdensity_fn({"bound": 0.0}) == pytest.approx(exact, rel=1e-5)


def test_sites_that_are_empty():
    def model():
        none = numpyro.sample("none", dist.Normal().expand([0]).to_event(1))
        scale = numpyro.sample("scale", dist.LogNormal(0, 0.2).expand([3]).to_event(1))
        numpyro.sample("nothing", dist.Exponential(scale[0]).expand([2, 0]))
        numpyro.sample("effect", dist.ZeroSumNormal(scale, (4,)))
        normal("child", none.sum(), scale[0] ** 5)

    idata = sample(0, model, initial_values={"none": np.zeros(0)})
    assert idata.posterior.nothing.shape[2:] == (2, 0)
    assert "child" in idata.posterior.attrs["reparameterized"]
    assert_moments(np.log(draws(idata, "scale")), 0, 0.2)
    assert add_posterior_predictive(0, idata, model).posterior.none.size == 0


def test_a_reversed_markov_chain_is_the_forward_one_on_reversed_data():
    moves = jnp.array([[0.9, 0.1], [0.4, 0.6]])

    def model(y, reverse):
        a = normal("a")

        def step(state, y):
            state = numpyro.sample("state", dist.Categorical(moves[state]))
            normal("y", a * state, obs=y)
            return state, None

        scan(step, 0, y, reverse=reverse)

    y = jnp.array([0.0, 3.0, 2.5, -1.0, 0.5])
    forward, backward = (
        float(from_model(model, args).logdensity_fn({"a": 2.0}))
        for args in ((y, False), (y[::-1], True))
    )
    assert backward == pytest.approx(forward, rel=1e-5)
