"""Conditional coordinates, for the kernel and for any other sampler."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from blackjax.util import run_inference_algorithm
from helpers import (
    POSTERIORDB,
    assert_moments,
    draws,
    needs_posteriordb,
    settled,
    with_warning,
)
from jax.flatten_util import ravel_pytree
from large_posteriors import LARGE
from models import EFFECTS, ERRORS, X, Y, line, schools, schools_tau

from blackjax_asvgd import compare, from_logdensity, from_model

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
CENTRED, TAU = (EFFECTS, ERRORS, True), schools_tau(EFFECTS, ERRORS)


@pytest.fixture(scope="module")
def written():
    return from_model(schools, CENTRED)


@pytest.fixture(scope="module")
def mapped(written):
    return written.reparameterize(KEY)


def test_the_kernel_gets_the_centred_schools_right_in_the_models_terms(written, mapped):
    assert written.reparameterized == "none"
    assert mapped.reparameterized == "mu, theta: standardised given tau"
    particles = settled(mapped).particles
    idata = mapped.to_inference_data(KEY, particles)
    assert_moments(draws(idata, "tau"), *TAU)
    assert idata.posterior.attrs["verdict"] == "ok"
    assert idata.posterior.attrs["reparameterized"] == mapped.reparameterized

    sites = jax.jit(jax.vmap(mapped.constrain))(particles)
    np.testing.assert_allclose(idata.posterior.theta[0], sites["theta"], atol=1e-4)
    lp = jax.vmap(written.logdensity_fn)(sites | {"tau": jnp.log(sites["tau"])})
    np.testing.assert_allclose(idata.sample_stats.lp[0], lp, atol=0.01)


def test_without_the_map_the_warning_names_it(written):
    _, warning = with_warning(written.to_inference_data, 0, settled(written).particles)
    assert "target.reparameterize(rng_key)" in warning


def test_the_density_has_the_maps_jacobian(written, mapped):
    row, unravel = ravel_pytree(mapped.initial_position)

    def to_written(row):
        sites = mapped.constrain(unravel(row))
        return ravel_pytree(sites | {"tau": jnp.log(sites["tau"])})[0]

    @jax.jit
    @jax.vmap
    def gap(row):
        _, log_jacobian = jnp.linalg.slogdet(jax.jacfwd(to_written)(row))
        theirs = written.logdensity_fn(unravel(to_written(row)))
        return mapped.logdensity_fn(unravel(row)) - theirs - log_jacobian

    np.testing.assert_allclose(gap(jax.random.normal(KEY, (5, len(row)))), 0, atol=1e-3)


def test_nuts_is_quick_through_it_and_keeps_its_statistics(mapped):
    nuts = blackjax.nuts(mapped.logdensity_fn, 0.6, jnp.ones(10))
    _, (states, infos) = run_inference_algorithm(
        KEY, nuts, 4000, initial_position=mapped.initial_position
    )
    stats = {"diverging": infos.is_divergent, "n_steps": infos.num_integration_steps}
    idata = mapped.to_inference_data(0, states.position, sample_stats=stats)
    assert_moments(draws(idata, "tau"), *TAU)
    assert idata.sample_stats.diverging.dtype == bool
    assert idata.sample_stats.diverging.sum() == 0
    assert idata.sample_stats.n_steps.mean() < 10
    with pytest.raises(ValueError, match=r"sample_stats\['energy'\].*\(4000,\)"):
        mapped.to_inference_data(0, states.position, sample_stats={"energy": [1.0]})


def test_a_model_without_scales_stays_as_it_is():
    written = from_model(line, (X, Y))
    mapped, position = written.reparameterize(0), {"beta": np.array([1.0, 2.0])}
    assert mapped.reparameterized == "none"
    assert mapped.logdensity_fn(position) == written.logdensity_fn(position)
    np.testing.assert_allclose(mapped.constrain(position)["mean"], 1 + 2 * X, atol=1e-6)


def test_the_search_refuses_to_be_traced(written):
    with pytest.raises(TypeError, match="searches in Python"):
        jax.jit(lambda key: written.reparameterize(key).initial_position)(KEY)
    with pytest.raises(TypeError, match="searches in Python"):
        jax.vmap(lambda y: from_model(line, (X, y)).reparameterize(0))(Y[None])


def test_a_plain_density_on_any_pytree():
    def funnel(position):
        t, (effects,) = position
        return jax.scipy.stats.norm.logpdf(effects, 0, jnp.exp(t)).sum() - t**2 / 2

    mapped = from_logdensity(funnel, (0.0, [np.zeros(20)])).reparameterize(0)
    t, (effects,) = jax.vmap(mapped.constrain)(settled(mapped).particles)
    assert_moments(np.c_[t, effects / np.exp(t)[:, None]], 0, 1, 0.02)


def test_a_pymc_model():
    pm = pytest.importorskip("pymc", reason="needs the extra `pymc`, and Python 3.12")
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", pm.Normal("theta", mu, tau, shape=8), ERRORS, observed=EFFECTS)
    mapped = from_model(model).reparameterize(0)
    particles = settled(mapped).particles
    idata = mapped.to_inference_data(0, particles)
    assert_moments(draws(idata, "tau"), *TAU)
    tau = jax.vmap(mapped.constrain)(particles)["tau"]
    np.testing.assert_allclose(idata.posterior.tau[0], tau, rtol=1e-4)


def test_fewer_particles_than_effects_follow_their_scale():
    y = np.random.default_rng(0).normal(0, 1.1, 400)

    def model():
        tau = numpyro.sample("tau", dist.HalfNormal(1))
        effects = numpyro.sample("effects", dist.Normal(np.zeros(len(y)), tau))
        numpyro.sample("y", dist.Normal(effects), obs=y)

    tau = np.linspace(1e-4, 2, 2000)[:, None]
    logs = -(tau**2 + len(y) * np.log1p(tau**2) + y @ y / (1 + tau**2)) / 2
    weights, shrunk = jax.nn.softmax(logs[:, 0]), tau**2 / (1 + tau**2)
    mean = weights @ (shrunk * y)
    sd = np.sqrt(weights @ (shrunk + (shrunk * y) ** 2) - mean**2)
    mapped = from_model(model).reparameterize(0)
    state = settled(mapped, num_particles=256)
    idata = mapped.to_inference_data(0, state.particles)
    assert_moments(draws(idata, "effects"), mean, sd)


def test_every_method_of_a_comparison_gets_the_coordinates():
    options = {"refresh": False, "num_particles": 256, "progress_bar": False}
    report = compare(0, schools, CENTRED, methods=["asvgd", "mala"], **options)
    for idata in report.results.values():
        assert "standardised" in idata.posterior.attrs["reparameterized"]
        assert_moments(draws(idata, "tau"), *TAU, 0.15)


def test_a_pymc_product_can_be_batched_and_differentiated_from_float32():
    pm = pytest.importorskip("pymc", reason="needs the extra `pymc`, and Python 3.12")
    design = np.c_[np.ones(len(X)), X]
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("b", shape=2), observed=Y)
    density, precision = from_model(model).logdensity_fn, design.T @ design + np.eye(2)
    slopes = jax.vmap(jax.vmap(jax.grad(density)))({"b": jnp.eye(2)[None]})["b"]
    np.testing.assert_allclose(slopes[0], design.T @ Y - precision, rtol=1e-5)
    curvature = jax.hessian(density)({"b": jnp.ones(2)})["b"]["b"]
    np.testing.assert_allclose(curvature, -precision, atol=1e-4)


@needs_posteriordb
def test_the_map_of_a_rough_posterior_is_found_whatever_the_key():
    model, load = LARGE["accel_splines"]
    with jax.enable_x64():
        target = from_model(model, (load(POSTERIORDB),))
        assert "none" not in {target.reparameterize(n).reparameterized for n in (0, 6)}
