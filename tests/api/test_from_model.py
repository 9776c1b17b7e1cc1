"""From a model, through a BlackJAX sampler, to a result with a verdict."""

import arviz as az
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import posteriors
import pytest
import xarray as xr
from helpers import (
    POSTERIORDB,
    assert_moments,
    conjugate_regression,
    draws,
    needs_posteriordb,
    sample,
    with_warning,
)
from models import EFFECTS, ERRORS, X, Y, line, schools, schools_tau
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import potential_energy

from blackjax_asvgd import adaptive_asvgd, from_model
from blackjax_asvgd._result import groups_of

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
LABELS = {"dims": {"beta": ["term"]}, "coords": {"term": ["intercept", "slope"]}}


def fit(target, num_steps=30):
    algorithm = adaptive_asvgd(target.logdensity_fn)
    state = algorithm.init(target.initial_position, KEY)
    for _ in range(num_steps):
        state, _ = algorithm.step(KEY, state)
    return state.particles


@pytest.fixture(scope="module")
def target():
    return from_model(line, (X, Y))


@pytest.fixture(scope="module")
def particles(target):
    return fit(target)


def test_the_result_is_like_that_of_sample(target, particles, tmp_path):
    idata = target.to_inference_data(0, particles, **LABELS)
    np.testing.assert_array_equal(idata.posterior.beta[0], particles["beta"])
    assert_moments(draws(idata, "beta"), *conjugate_regression(X, Y), 0.01)
    assert idata.posterior.attrs["verdict"] == "ok"
    lp = jax.vmap(target.logdensity_fn)(particles)
    np.testing.assert_allclose(idata.sample_stats.lp[0], lp, rtol=1e-5)

    ours, theirs = groups_of(idata), groups_of(sample(0, line, (X, Y), **LABELS))
    assert ours.keys() == theirs.keys() - {"trace"}
    theirs["sample_stats"] = theirs["sample_stats"].drop_vars("diverging")
    for name, group in ours.items():
        found, expected = (
            g.isel(chain=0, draw=0, missing_dims="ignore")
            for g in (group, theirs[name])
        )
        xr.testing.assert_equal(0 * found, 0 * expected)
    idata.to_netcdf(str(tmp_path / "result.nc"))
    assert (
        az.from_netcdf(str(tmp_path / "result.nc")).posterior.attrs["verdict"] == "ok"
    )


@pytest.mark.parametrize(("shift", "stretch"), [(0.2, 1), (0, 0.8), (0, 1.2), (50, 1)])
def test_a_cloud_that_is_off_is_warned_about(target, particles, shift, stretch):
    mean, sd = conjugate_regression(X, Y)
    wrong = {"beta": mean + stretch * (particles["beta"] - mean) + shift * sd}
    idata, warning = with_warning(target.to_inference_data, 0, wrong)
    assert idata.posterior.attrs["verdict"] == "doubtful" and "'beta'" in warning
    np.testing.assert_allclose(idata.posterior.beta[0], wrong["beta"], rtol=1e-6)
    idata = target.to_inference_data(0, wrong, check=False)
    assert idata.posterior.attrs["verdict"] == "unchecked"
    assert "log_likelihood" in groups_of(idata)


def test_chains_of_mala_are_taken_as_they_are(target, particles):
    mala = blackjax.mala(target.logdensity_fn, 0.02)

    def chain(key, position):
        def advance(state, key):
            state, _ = mala.step(key, state)
            return state, state.position

        return jax.lax.scan(advance, mala.init(position), jax.random.split(key, 3001))[
            1
        ]

    starts = {"beta": particles["beta"][:3]}
    chains = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 3), starts)
    idata = target.to_inference_data(1, chains, log_likelihood=False)
    np.testing.assert_array_equal(idata.posterior.beta, chains["beta"])
    assert idata.posterior.attrs["verdict"] == "ok"
    assert "log_likelihood" not in groups_of(idata)


def test_eight_schools_stays_right_for_a_thousand_steps():
    target = from_model(schools, (EFFECTS, ERRORS))
    idata = target.to_inference_data(0, fit(target, 1000))
    assert_moments(draws(idata, "tau"), *schools_tau(EFFECTS, ERRORS))
    assert idata.posterior.theta.dims == ("chain", "draw", "school")


def test_the_log_density_is_numpyros_to_the_second_derivative():
    target = from_model(schools, (EFFECTS, ERRORS))
    position = {"mu": 1.0, "tau": 0.5, "z": jnp.linspace(-1, 1, 8)}
    assert jax.tree.map(jnp.shape, position) == jax.tree.map(
        jnp.shape, target.initial_position
    )

    def numpyros(position):
        return -potential_energy(schools, (EFFECTS, ERRORS), {}, position)

    for transform in (jax.value_and_grad, jax.jacfwd, jax.hessian):
        pair = (
            jax.jit(transform(f))(position) for f in (target.logdensity_fn, numpyros)
        )
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-6), *pair)


def test_a_model_can_be_read_under_vmap():
    outcomes = Y + np.arange(3)[:, None]

    def fit_one(y):
        return fit(from_model(line, (X, y)), 0)["beta"]

    clouds = jax.jit(jax.vmap(fit_one))(outcomes)
    for cloud, y in zip(np.asarray(clouds), outcomes, strict=True):
        assert_moments(cloud, *conjugate_regression(X, y), 0.01)
    with pytest.raises(NotImplementedError, match="model's arguments"):
        jax.grad(lambda y: from_model(line, (X, y)).logdensity_fn({"beta": X[:2]}))(Y)


def test_angles_gaps_and_a_singular_origin_get_a_finite_start():
    y = np.array([1.0, np.nan, 2.0])

    @numpyro.handlers.reparam(config={"angle": CircularReparam()})
    def model():
        numpyro.sample("angle", dist.VonMises(1.0, 2.0))
        root = numpyro.sample("root", dist.Normal())
        with numpyro.plate("row", 3):
            noise = dist.Normal(0, jnp.abs(root))
            numpyro.sample("y", noise, obs=np.nan_to_num(y), obs_mask=~np.isnan(y))

    target = from_model(model)
    shapes = jax.tree.map(jnp.shape, target.initial_position)
    assert shapes == {"angle_unwrapped": (2,), "root": (), "y_unobserved": (1,)}
    assert np.isfinite(target.logdensity_fn(target.initial_position))
    pair = jax.tree.map(lambda x: jnp.stack([x, 1.1 * x]), target.initial_position)
    posterior = target.to_inference_data(0, pair, check=False).posterior
    cosine, sine = pair["angle_unwrapped"].T
    np.testing.assert_allclose(posterior.angle[0], np.arctan2(sine, cosine), 1e-5)
    np.testing.assert_allclose(posterior.y[0, :, 1], pair["y_unobserved"][:, 0])


def test_a_mode_without_particles_is_warned_about():
    def model():
        root = numpyro.sample("root", dist.Normal(0, 3))
        numpyro.sample("y", dist.Normal(root**2, 0.3), obs=4.0)

    cloud = {"root": np.random.default_rng(0).normal(2, 0.075, 1000)}
    _, warning = with_warning(from_model(model).to_inference_data, 0, cloud)
    assert "another mode" in warning


@pytest.mark.parametrize(
    ("particles", "message"),
    [
        ({"beta": np.ones(2)}, "behind an axis of draws"),
        ({"beta": np.ones((10, 3))}, r"\{'beta': \(2,\)\}.*\(10, 3\)"),
        ({"b": np.ones((10, 2))}, "like `initial_position`"),
        ({"beta": np.ones((0, 2))}, "behind an axis of draws"),
        (np.ones((10, 2)), "it is a ndarray"),
        ({"beta": np.ones((10, 2))}, "10 particles are identical"),
        ({"beta": np.full((10, 2), np.nan)}, "holds NaN"),
        ({"beta": 1e30 * np.eye(2)}, "not finite at 2 of the 2"),
    ],
)
def test_bad_particles_are_refused(target, particles, message):
    with pytest.raises(ValueError, match=message):
        target.to_inference_data(0, particles)


def test_a_cloud_is_no_position_and_bad_data_is_named(target, particles):
    with pytest.raises(ValueError, match="`position` must be a dict like"):
        adaptive_asvgd(target.logdensity_fn).init(particles, KEY)
    with pytest.raises(ValueError, match="'y' holds NaN"):
        from_model(line, (X, np.where(X > 1, np.nan, Y)))


@needs_posteriordb
@pytest.mark.parametrize("name", ["earnings", "lotka_volterra"])
def test_posteriordb(name):
    model, data, reference = posteriors.load(name, POSTERIORDB)
    target = from_model(model, (data,))
    posterior = target.to_inference_data(0, fit(target), check=False).posterior
    assert (posteriors.errors(posterior, reference)[:2] <= 0.05).all()


@pytest.mark.parametrize("way", ["argument", "closure", "jitted", "series", "scalar"])
def test_the_target_keeps_the_data_as_it_was(way):
    array = np.ones(() if way == "scalar" else 3, np.float32)
    data = pd.Series(array, copy=False) if way == "series" else array

    def model(given):
        mean = numpyro.sample("mean", dist.Normal())
        if way == "jitted":
            mean = jax.jit(lambda mean: mean + 1 - array)(mean)
        y = np.asarray(array if way == "closure" else given)
        numpyro.sample("y", dist.Normal(mean), obs=y)

    target = from_model(model, (data,))
    array += 3
    assert jax.grad(target.logdensity_fn)({"mean": 0.0})["mean"] == array.size
    idata = target.to_inference_data(0, {"mean": np.arange(2.0)}, check=False)
    np.testing.assert_allclose(idata.log_likelihood.y[0, 1], -np.log(2 * np.pi) / 2)
    np.testing.assert_array_equal(idata.observed_data.y, 1)


@pytest.fixture(scope="module")
def shifted():
    """A line whose coefficients have a correlation of -0.93, and right particles."""

    def model():
        beta = numpyro.sample("beta", dist.Normal(0, 3).expand([2]).to_event(1))
        numpyro.sample("y", dist.Normal(beta[0] + beta[1] * (X + 1.7)), obs=Y)

    target = from_model(model)
    particles = fit(target)
    assert target.to_inference_data(0, particles).posterior.attrs["verdict"] == "ok"
    return target, particles


def with_correlation(particles, correlation):
    """The same means and sds."""
    beta = np.asarray(particles["beta"], float)
    white = np.linalg.qr(beta - beta.mean(axis=0))[0] * len(beta) ** 0.5
    root = np.linalg.cholesky([[1, correlation], [correlation, 1]])
    return beta.mean(axis=0) + beta.std(axis=0) * (white @ root.T)


@pytest.mark.parametrize("fault", ["reversed", "uncorrelated", "two points", "four"])
def test_right_marginals_do_not_pass_for_the_right_joint(shifted, fault):
    target, particles = shifted
    mean, sd = conjugate_regression(X + 1.7, Y)
    root = np.linalg.cholesky(np.cov(particles["beta"].T, ddof=0))
    beta = {
        "reversed": with_correlation(particles, 0.93),
        "uncorrelated": with_correlation(particles, 0),
        "two points": mean + sd * np.tile([[1, -1], [-1, 1]], (48, 1)),
        "four": mean + np.tile([[1, -1], [-1, 1], [1, 1], [-1, -1]], (24, 1)) @ root.T,
    }[fault]
    _, warning = with_warning(target.to_inference_data, 0, {"beta": beta})
    assert "joint distribution" in warning and "'beta'" in warning


def test_a_correlation_that_the_posterior_lacks_is_seen_among_many():
    target = from_model(lambda: numpyro.sample("x", dist.Normal(np.zeros(60))))
    x = np.random.default_rng(0).normal(size=(2000, 60))
    assert target.to_inference_data(0, {"x": x}).posterior.attrs["verdict"] == "ok"
    x[:, 7] = 0.9 * x[:, 3] + 0.19**0.5 * x[:, 7]
    assert "correlations" in with_warning(target.to_inference_data, 0, {"x": x})[1]


def test_a_sum_that_the_draws_leave_free_is_warned_about():
    y = np.random.default_rng(0).normal(size=300)

    def model():
        x = numpyro.sample("x", dist.Normal(np.zeros(300)))
        numpyro.sample("y", dist.Normal(x), obs=y - y.mean())
        numpyro.sample("total", dist.Normal(x.sum(), 3), obs=0.0)

    half = np.random.default_rng(1).normal(size=(128, 300))
    x = (y - y.mean()) / 2 + np.vstack([half, -half]) / np.sqrt(2 * np.mean(half**2, 0))
    _, warning = with_warning(from_model(model).to_inference_data, 0, {"x": x})
    assert "spread of a sum, in 'x'" in warning
