"""The log evidence is right, says how precise it is, or is refused."""

import jax
import jax.numpy as jnp
import multimodal
import numpy as np
import numpyro
import numpyro.distributions as dist
import posteriors
import pytest
import xarray as xr
from helpers import (
    POSTERIORDB,
    needs_posteriordb,
    sample,
    sample_logdensity,
    with_warning,
)
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

from blackjax_asvgd._devices import Program
from blackjax_asvgd._recipe.modes import weigh
from blackjax_asvgd._recipe.modes.bridge import bridge

pytestmark = pytest.mark.slow


def assert_evidence(idata, exact, tolerance=0.05):
    attributes = idata.posterior.attrs
    error = abs(attributes["log_evidence"] - exact)
    assert error < min(tolerance, 4 * attributes["log_evidence_se"])


@pytest.mark.parametrize("name", ["conjugate_regression", "centred_schools", "simplex"])
def test_it_matches_the_exact_value(name):
    case = multimodal.CASES[name](np.random.default_rng(0))
    idata = sample(0, case.model, log_evidence=True, log_likelihood=False)
    assert_evidence(idata, case.log_evidence)


@needs_posteriordb
def test_radon_slopes():
    model, data = posteriors.load_model("radon_slopes", POSTERIORDB)
    idata = sample(0, model, (data,), log_evidence=True, log_likelihood=False)
    assert_evidence(idata, multimodal.radon_slopes_evidence(data), 0.3)


def test_the_map_does_not_change_it():
    def model():
        tau = numpyro.sample("tau", dist.LogNormal(0, 0.3))
        numpyro.sample("theta", dist.Normal(1, tau).expand([5]))

    for reparameterize in (True, False):
        idata = sample(0, model, log_evidence=True, reparameterize=reparameterize)
        assert (idata.posterior.attrs["reparameterized"] != "none") == reparameterize
        assert_evidence(idata, 0)


def test_angles_missing_data_and_discrete_sites_count_as_in_the_model():
    y, is_seen = np.array([0.5, 0.0, -1.0]), np.array([True, False, True])

    @handlers.reparam(config={"angle": CircularReparam()})
    def model():
        numpyro.sample("angle", dist.VonMises(1.0, 4.0))
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(), obs=y, obs_mask=is_seen)
        side = numpyro.sample("side", dist.Bernoulli(0.3))
        numpyro.sample("w", dist.Normal(side), obs=1.0)

    exact = stats.norm.logpdf(y[is_seen]).sum() + np.log(
        stats.norm.pdf([1, 0]) @ [0.7, 0.3]
    )
    assert_evidence(sample(0, model, log_evidence=True, log_likelihood=False), exact)


def skewed(x):
    return jnp.sum(2 * x - jnp.exp(x)) + 7  # each term integrates to 1


def test_asking_for_it_changes_no_draw():
    idata = sample_logdensity(0, skewed, np.zeros(3), log_evidence=True)
    assert_evidence(idata, 7)
    plain = sample_logdensity(0, skewed, np.zeros(3))
    xr.testing.assert_equal(idata["posterior"], plain["posterior"])


def test_another_method_has_it_too():
    options = {"method": "mala", "log_evidence": True}
    assert_evidence(sample_logdensity(0, skewed, np.zeros(3), **options), 7)


def test_a_poor_estimate_warns(monkeypatch):
    def without_overlap(*_):
        rng = np.random.default_rng(0)
        return bridge(rng.normal(50, 10, (32, 32)), rng.normal(-50, 10, 1024))

    monkeypatch.setattr(weigh, "measure_mass", without_overlap)
    _, warning = with_warning(
        sample_logdensity, 0, skewed, np.zeros(3), log_evidence=True
    )
    assert "log evidence is unreliable" in warning and "az.loo" in warning


def test_the_stated_error_allows_for_the_walkers_memory():
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        walkers = np.repeat(rng.normal(2, 1, (32, 4)), 8, axis=1)
        mass = bridge(2 * walkers - 2, 2 * rng.normal(size=1024) - 2)
        scores.append(mass.log / mass.error)
    assert np.std(scores) == pytest.approx(1, abs=0.15)
    assert abs(np.mean(scores)) < 0.25


FLAT = dist.ImproperUniform(constraints.positive, (), ())


@pytest.mark.parametrize(
    ("prior", "handler"),
    [
        (FLAT, handlers.scale(scale=1.0)),
        (FLAT.expand([2]).to_event(1), handlers.scale(scale=1.0)),
        (dist.Normal().mask(False), handlers.scale(scale=1.0)),
        (dist.Normal(), handlers.mask(mask=False)),
        (dist.Normal(), handlers.scale(scale=0.5)),
    ],
)
def test_an_improper_prior_is_refused_by_name(prior, handler):
    def model():
        good = numpyro.sample("good", dist.Normal())
        with handler:
            bad = numpyro.sample("bad", prior)
        numpyro.sample("y", dist.Normal(good + bad), obs=1.0)

    with pytest.raises(ValueError, match="proper priors, but that of 'bad' is"):
        sample(0, model, log_evidence=True)


@pytest.mark.parametrize("is_scanned", [False, True])
def test_float32_does_not_trust_terms_that_cancel(is_scanned):
    trials = 2_000_000
    wins = np.random.default_rng(0).poisson(20, 20)

    def model(wins):
        chance = numpyro.sample("chance", dist.Beta(1, 1).expand([1]).to_event(1))
        rows = dist.Binomial(trials, chance[np.zeros(20, int)])
        if not is_scanned:
            return numpyro.sample("wins", rows, obs=wins)

        def add(total, count):
            term = jax.lax.cond(
                count >= 0,
                dist.Binomial(trials, chance[0]).log_prob,
                jnp.float32,
                count,
            )
            return total + term, None

        numpyro.factor("wins", jax.lax.scan(add, 0.0, wins)[0])

    choices = -np.log(trials + 1) - special.betaln(wins + 1, trials - wins + 1)
    exact = choices.sum() + special.betaln(wins.sum() + 1, np.sum(trials - wins) + 1)
    idata = sample(0, model, (jnp.asarray(wins),), log_evidence=True)
    assert_evidence(idata, exact)


def test_a_promoted_program_is_the_same_computation():
    def fn(x):
        root = jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(x, x))
        solved = jnp.linalg.solve(root, x).at[np.array([0, 0])].add(jax.nn.relu(x[:2]))
        halved = jax.lax.while_loop(lambda y: y.max() > 0.1, lambda y: y / 2, solved)
        outside = jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")
        return jnp.fft.rfft(halved).real.sum() + outside.sum(), (x + 1e8) - 1e8

    x = np.array([0.5, 1.0, 2.0], np.float32)
    program = Program(fn, x)
    with jax.enable_x64():
        promoted = program.promoted(x.astype(float))
        total, cancelled = jax.jit(promoted.call)(promoted.data, x.astype(float))
    assert total == pytest.approx(float(fn(jnp.asarray(x))[0]), rel=1e-5)
    np.testing.assert_allclose(cancelled, x, rtol=1e-6)


def through_a_root(x):
    def solve(residual, guess):
        return guess - residual(guess)

    root = jax.lax.custom_root(lambda r: r - 2 * x, 0.0, solve, lambda g, y: y / g(1.0))
    matrix = jnp.array([[2.0]])
    half = jax.lax.custom_linear_solve(
        lambda v: matrix @ v, root[None], lambda _, b: b / 2, symmetric=True
    )
    return -(half[0] ** 2) / 2


def test_the_evidence_of_implicit_functions_in_float32():
    attrs = sample_logdensity(0, through_a_root, 0.0, log_evidence=True).posterior.attrs
    assert attrs["log_evidence"] == pytest.approx(np.log(2 * np.pi) / 2, abs=0.01)


def test_a_rounding_that_cannot_be_measured_costs_only_a_warning(monkeypatch):
    monkeypatch.setattr("blackjax_asvgd._devices.Program.promoted", None)
    with pytest.warns(UserWarning, match="could not be corrected"):
        idata = sample_logdensity(0, lambda x: -(x**2) / 2, 0.0, log_evidence=True)
    attrs = idata.posterior.attrs
    assert attrs["log_evidence"] == pytest.approx(np.log(2 * np.pi) / 2, abs=0.01)
