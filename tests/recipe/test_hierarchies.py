"""Hierarchical models are right and "ok" as they are written, at a modest cost."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import posteriors
import pytest
from helpers import (
    assert_moments,
    draws,
    interrupt_at,
    load_posterior,
    needs_posteriordb,
    sample,
    sample_logdensity,
    with_warning,
)
from jax.scipy.special import logsumexp
from jax.scipy.stats import logistic, norm
from known_answers import CASES
from models import EFFECTS, ERRORS, schools, schools_tau
from scipy import stats

from blackjax_asvgd._recipe.search import structure
from blackjax_asvgd._recipe.walkers import sampling, warm_up
from blackjax_asvgd._recipe.walkers.sampling import Sample
from blackjax_asvgd._structure import fit_conditional

pytestmark = pytest.mark.slow

CENTRED = EFFECTS, ERRORS, True


def typical_error(posterior, reference):
    """The root mean square of all the means' and sds' errors."""
    each = [posteriors.errors(posterior, {n: reference[n]})[:2] for n in reference]
    return np.sqrt(np.mean(np.square(each)))


@needs_posteriordb
@pytest.mark.parametrize("name", posteriors.HIERARCHICAL)
def test_the_reference_posteriors(name, float64):
    model, data, reference = load_posterior(name)
    posterior, unpolished = (
        sample(0, model, (data,), log_likelihood=False, num_steps=steps).posterior
        for steps in (None, 1)
    )
    assert (posteriors.errors(posterior, reference) <= [0.1, 0.15, 0.35]).all()
    # The worst error is too noisy to show what the polish adds.
    assert typical_error(posterior, reference) < typical_error(unpolished, reference)
    assert posterior.attrs["verdict"] == "ok"
    assert posterior.attrs["gradient_evaluations"] <= 300_000


@pytest.fixture(scope="module")
def centred():
    return sample(0, schools, CENTRED)


def test_centred_eight_schools_is_right(centred):
    assert_moments(draws(centred, "tau"), *schools_tau(EFFECTS, ERRORS))


def test_the_result_is_in_the_users_terms(centred):
    assert set(centred.posterior.data_vars) == {"mu", "tau", "theta"}
    mu, tau, theta = (draws(centred, name) for name in ("mu", "tau", "theta"))
    lp = stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5) + np.log(tau)
    lp += stats.norm.logpdf(theta, mu[:, None], tau[:, None]).sum(axis=1)
    lp += stats.norm.logpdf(EFFECTS, theta, ERRORS).sum(axis=1)
    np.testing.assert_allclose(centred.sample_stats["lp"].values.ravel(), lp, atol=0.05)


def test_the_attributes_say_what_was_changed_and_how_it_mixed(centred):
    attrs = centred.posterior.attrs
    assert attrs["reparameterized"] == "mu, theta: standardised given tau"
    assert min(attrs["ess_bulk"], attrs["ess_tail"]) >= 400
    assert 0.99 < attrs["r_hat"] < 1.05
    assert 0 <= attrs["divergent_share"] < 0.02
    assert attrs["num_walkers"] < centred.posterior.sizes["draw"]


def test_without_reparameterising_the_funnel_is_right_or_warns():
    idata, warning = with_warning(sample, 0, schools, CENTRED, reparameterize=False)
    assert idata.posterior.attrs["reparameterized"] == "none"
    if warning:
        assert "'tau'" in warning
    else:
        assert_moments(draws(idata, "tau"), *schools_tau(EFFECTS, ERRORS))


def test_without_reparameterising_groups_with_strong_data_are_right():
    data = EFFECTS, ERRORS / 10
    idata = sample(0, schools, (*data, True), reparameterize=False)
    assert_moments(draws(idata, "tau"), *schools_tau(*data))


def test_groups_with_uneven_data_are_right_without_a_conditional_map(without_structure):
    model, answers = CASES["groups_with_uneven_data"](np.random.default_rng(0))
    idata = sample(0, model)
    for site, (mean, sd) in answers.items():
        assert_moments(draws(idata, site), mean, sd, 0.15)


GROUPS = {
    "around a constant": lambda mu, tau: dist.Normal(7.0, tau),
    "around a shifted mean": lambda mu, tau: dist.Normal(mu + 7, tau),
    "log-normal": lambda mu, tau: dist.LogNormal(mu, tau),
    "log-normal around a constant": lambda mu, tau: dist.LogNormal(2.0, tau),
}


@pytest.mark.parametrize("name", GROUPS)
def test_groups_that_are_not_around_zero_get_the_conditional_map(name):
    def model():
        mu = numpyro.sample("mu", dist.Normal())
        tau = numpyro.sample("tau", dist.LogNormal(-1, 1))
        numpyro.sample("groups", GROUPS[name](mu, tau).expand([10]))

    idata = sample(0, model)
    assert idata.posterior.attrs["reparameterized"].endswith("standardised given tau")
    assert_moments(np.log(draws(idata, "tau")), -1, 1)


@pytest.mark.parametrize(
    "name",
    [
        "neals_funnel",
        "funnel_as_a_factor",
        "log_normal_groups",
        "random_walk_in_a_scan",
        "correlated_slopes",
        "approximate_gaussian_process",
    ],
)
def test_known_answers(name, float64):
    model, answers = CASES[name](np.random.default_rng(0))
    idata = sample(0, model, log_likelihood=False)
    for site, (mean, sd) in answers.items():
        assert_moments(draws(idata, site), mean, sd, 0.15)


@pytest.mark.parametrize(
    "family, text",
    [(norm, "standardised given"), (logistic, "shifted and scaled along")],
)
def test_a_funnel_in_a_plain_log_density_is_opened(family, text):
    def funnel(p):
        spread = jnp.exp(p["v"] / 2)
        return norm.logpdf(p["v"], 0, 3) + family.logpdf(p["x"], 1, spread).sum()

    idata = sample_logdensity(0, funnel, {"v": 0.0, "x": np.zeros(9)})
    assert_moments(draws(idata, "v"), 0, 3)
    assert idata.posterior.attrs["reparameterized"] == f"x: {text} v"


@pytest.mark.parametrize("shows_late", [False, True])
def test_a_poor_map_is_given_up(monkeypatch, shows_late):
    def turned_around(*args):
        conditional, centre = fit_conditional(*args)
        weights = conditional.weights._replace(powers=-conditional.weights.powers)
        return conditional._replace(weights=weights), centre

    def only_once_thinned(rng, job, goals, state, spent, go=sampling._retuned):
        if state.thinning == 1:
            return state
        return go(rng, job, goals, state, spent)

    monkeypatch.setattr(structure, "fit_conditional", turned_around)
    if shows_late:
        monkeypatch.setattr(warm_up, "with_the_better_side", lambda *a: a[2])
        monkeypatch.setattr(sampling, "_retuned", only_once_thinned)
        monkeypatch.setattr(sampling, "_MAX_KEPT_MOVES", 0)
    idata = sample(0, schools, CENTRED)
    assert idata.posterior.attrs["reparameterized"].startswith("theta: shifted")
    assert_moments(draws(idata, "tau"), *schools_tau(EFFECTS, ERRORS))


def test_a_run_in_conditional_coordinates_resumes_exactly(
    centred, monkeypatch, tmp_path
):
    with monkeypatch.context() as patch:
        interrupt_at(patch, Sample, 1)
        with_warning(sample, 0, schools, CENTRED, checkpoint=tmp_path / "run.npz")
    monkeypatch.delattr(structure, "fit_conditional")
    idata = sample(0, schools, CENTRED, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(draws(idata, "theta"), draws(centred, "theta"))


def test_real_modes_beside_a_funnel_keep_their_weights():
    def density(p):
        wells = np.log([0.3, 0.7]) + norm.logpdf(p["w"], np.array([-4, 4]), 0.5)
        funnel = norm.logpdf(p["v"]) + norm.logpdf(p["x"], 0, jnp.exp(p["v"])).sum()
        return funnel + logsumexp(wells)

    idata = sample_logdensity(0, density, {"v": 0.0, "w": 0.0, "x": np.zeros(9)})
    assert idata.posterior.attrs["reparameterized"].endswith("standardised given v")
    assert np.mean(draws(idata, "w") > 0) == pytest.approx(0.7, abs=0.02)
    assert_moments(draws(idata, "v"), 0, 1)


def test_a_walker_that_starts_in_a_far_trap_does_not_reach_the_draws():
    def trapped(x):
        trap = norm.logpdf(x, 40, 0.01).sum() - 60
        return jnp.logaddexp(norm.logpdf(x).sum(), trap)

    cloud = np.random.default_rng(0).normal(size=(512, 2))
    cloud[:40] = 40 + 0.01 * cloud[:40]
    idata = sample_logdensity(0, trapped, np.zeros(2), initial_particles=cloud)
    assert np.abs(draws(idata, "x")).max() < 6
    assert_moments(draws(idata, "x"), 0, 1)


def test_a_neck_that_smaller_steps_enter_is_right():
    def funnel(x):
        return norm.logpdf(x[0]) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    idata = sample_logdensity(0, funnel, np.zeros(5), reparameterize=False)
    assert np.mean(draws(idata, "x")[:, 0] < -2) == pytest.approx(0.023, abs=0.009)


def test_a_neck_far_from_zero_costs_little_more_in_float32():
    y = np.random.default_rng(0).normal(0, 1.2, 50)

    def model(shift):
        mu = numpyro.sample("mu", dist.Normal(shift, 5))
        tau = numpyro.sample("tau", dist.HalfNormal(1))
        effects = numpyro.sample("effects", dist.Normal(mu, tau).expand([50]))
        numpyro.sample("y", dist.Normal(effects), obs=y + shift)

    near, far = (sample(0, model, (shift,)).posterior for shift in (0.0, 1000.0))
    assert far.tau.dtype == np.float32
    assert far.attrs["gradient_evaluations"] < 2 * near.attrs["gradient_evaluations"]
    assert_moments(
        far.tau.values.ravel(), near.tau.values.mean(), near.tau.values.std()
    )
