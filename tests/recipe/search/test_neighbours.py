"""Modes that differ from another in one coordinate: outlying effects and spikes."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import draws, sample, sample_logdensity
from known_answers import CASES
from models import EFFECTS, ERRORS, schools
from scipy import special, stats

from blackjax_asvgd._recipe.judge import Judge
from blackjax_asvgd._recipe.modes.finding import FindModes
from blackjax_asvgd._recipe.search.scan import scan

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "site"), [("one_outlying_group", "is_far"), ("spike_and_slab", "included")]
)
def test_the_other_mode_gets_its_weight(name, site):
    model, answers = CASES[name](None)
    found = draws(sample(0, model), site).mean()
    assert found == pytest.approx(answers[site][0], abs=0.02)


def test_walkers_that_stray_into_an_unknown_mode_begin_again(monkeypatch):
    def with_strays(self, run, first=FindModes._from_the_source):
        walkers = first(self, run)
        position = walkers.cloud.position.copy()
        position[:, 1] = np.resize([0, 30], len(position))
        return walkers._replace(cloud=self._job.density(position))

    monkeypatch.setattr(FindModes, "_from_the_source", with_strays)
    model, answers = CASES["one_outlying_group"](None)
    found = draws(sample(0, model, reparameterize=False), "is_far").mean()
    assert found == pytest.approx(answers["is_far"][0], abs=0.03)


def test_narrow_modes_far_from_a_wide_one_are_no_spikes(monkeypatch):
    def logdensity(x):
        return jnp.logaddexp(-(x**2) / 2, -(((x - 10) / 0.02) ** 2) / 2 + np.log(50))

    found, judge = [], Judge.advance

    def recorded(self, rng, run):
        found.extend(run.states["survey"].found.hills)
        return judge(self, rng, run)

    monkeypatch.setattr(Judge, "advance", recorded)
    x = draws(sample_logdensity(0, logdensity, 0.0), "x")
    assert np.mean(x > 8) == pytest.approx(0.5, abs=0.02)
    assert not any(len(hill.spiky) for hill in found)


@pytest.mark.parametrize("key", [1, 2])
def test_a_hill_that_was_fitted_badly_hides_no_mode(key, float64):
    """With these keys a blind search ends in the valley, or in the far mode's neck."""
    model, answers = CASES["one_outlying_group"](None)
    found = draws(sample(key, model), "is_far").mean()
    assert found == pytest.approx(answers["is_far"][0], abs=0.03)


def slab_share(y, place=0.0):
    """Of an even mixture of N(0, 3) and a spike, given y ~ N(b, 1)."""
    odds = stats.norm.pdf(y, 0, 10**0.5) / stats.norm.pdf(y, place)
    return odds / (1 + odds)


def mixture_prior(place=0.0, width=1e-4):
    parts = dist.Normal(np.array([0, place]), np.array([3, width]))
    return dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), parts)


@pytest.mark.parametrize("y", [0.0, 1.0])
def test_a_spike_inside_its_slab_in_a_plain_density(y):
    idata = sample_logdensity(
        0, lambda b: mixture_prior().log_prob(b) - (b - y) ** 2 / 2, 0.7
    )
    found = np.mean(np.abs(draws(idata, "x")) > 1e-3)
    assert found == pytest.approx(slab_share(y), abs=0.02)


@pytest.mark.parametrize("way", ["mixture", "discrete", "pymc"])
def test_the_prior_tells_where_its_spike_is(way):
    def model():
        if way == "mixture":
            b = numpyro.sample("b", mixture_prior(2.0))
        else:
            slab = numpyro.sample("slab", dist.Bernoulli(0.5))
            b = numpyro.sample("b", dist.Normal(2 - 2 * slab, jnp.where(slab, 3, 1e-4)))
        numpyro.sample("y", dist.Normal(b), obs=4.0)

    if way == "pymc":
        pm = pytest.importorskip("pymc", reason="needs the extra `pymc`")
        with pm.Model() as model:
            b = pm.NormalMixture("b", [0.5, 0.5], [0, 2], [3, 1e-4])
            pm.Normal("y", b, observed=4.0)
    found = np.mean(np.abs(draws(sample(0, model), "b") - 2) > 1e-3)
    assert found == pytest.approx(slab_share(4.0, 2.0), abs=0.02)


def test_a_spike_beside_a_hierarchy():
    def model():
        numpyro.sample("u", dist.Normal(numpyro.sample("b", mixture_prior())), obs=0.5)
        schools(EFFECTS, ERRORS, True)

    found = np.mean(np.abs(draws(sample(0, model), "b")) > 1e-3)
    assert found == pytest.approx(slab_share(0.5), abs=0.02)


def test_a_regression_with_a_spike_for_each_correlated_coefficient():
    rng = np.random.default_rng(1)
    x = 0.3 * rng.normal(size=(60, 2)) + rng.normal(size=(60, 1))
    y = x @ [0.5, 0.3] + rng.normal(size=60)

    def model():
        b = numpyro.sample("b", mixture_prior().expand([2]).to_event(1))
        numpyro.sample("y", dist.Normal(x @ b), obs=y)

    flags = np.array([*itertools.product([0, 1], repeat=2)])
    logs = [
        stats.multivariate_normal.logpdf(y, cov=np.eye(60) + 9 * x * f @ x.T)
        for f in flags
    ]
    found = np.mean(np.abs(draws(sample(0, model), "b")) > 1e-3, axis=0)
    np.testing.assert_allclose(found, special.softmax(logs) @ flags, atol=0.02)


def scanned(y):
    """The leads for effects with heavy tails around 0 and around y, and their cost."""
    rows = []

    def evaluate(x):
        rows.append(len(x))
        values = -2 * np.log((3 + x**2) * (3 + (x - y) ** 2))
        return values.sum(axis=1), -4 * (x / (3 + x**2) + (x - y) / (3 + (x - y) ** 2))

    ones, rng = np.ones(len(y)), np.random.default_rng(0)
    spikes = np.zeros((1, len(y)))
    with np.errstate(all="ignore"):
        leads = scan(
            rng, evaluate, ["x"] * len(y), 0 * ones, ones, np.inf * ones, spikes
        )
    return leads, sum(rows)


@pytest.mark.parametrize("outlier", [-30, 100, 5000])
def test_a_scan_finds_the_one_effect_among_any_number_at_the_same_cost(outlier):
    (few, cost), (many, more) = (
        scanned(outlier * (np.arange(n) == 7)) for n in (20, 2000)
    )
    assert few.coordinates == many.coordinates == [7] and more < 1.1 * cost
    assert many.places == pytest.approx([outlier], rel=0.01)
    assert len(scanned(np.zeros(20))[0].places) == 0
