"""Models that NumPyro's NUTS accepts, each against its known posterior."""

import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, sample, with_warning
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

from blackjax_asvgd._frontends import room

pytestmark = pytest.mark.slow

SUPPORTS = {
    "half_normal": lambda: dist.HalfNormal(2.0),
    "beta": lambda: dist.Beta(2.0, 5.0),
    "interval": lambda: dist.Uniform(-3.0, 7.0),
    "greater_than": lambda: dist.Pareto(2.0, 30.0),
    "simplex": lambda: dist.Dirichlet(jnp.array([2.0, 3.0, 4.0])),
    "zero_sum": lambda: dist.ZeroSumNormal(1.0, (3,)),
    "positive_vector": lambda: dist.Gamma(jnp.array([2.0, 9.0]), 3.0).to_event(1),
}


@pytest.fixture(scope="module")
def priors():
    def model():
        for name, make in SUPPORTS.items():
            numpyro.sample(name, make())

    return sample(0, model)


@pytest.mark.parametrize("name", SUPPORTS)
def test_constrained_supports(priors, name):
    prior, values = SUPPORTS[name](), draws(priors, name)
    assert np.all(prior.support(values.astype(np.float32)))
    assert_moments(values, np.asarray(prior.mean), np.sqrt(prior.variance))


def test_matrix_ordered_and_dependent_supports():
    def model():
        numpyro.sample("correlation", dist.LKJ(2, 3.0))
        numpyro.sample("factor", dist.LKJCholesky(2, 3.0))
        numpyro.sample("covariance", dist.Wishart(8.0, jnp.eye(2)))
        numpyro.sample("below", dist.TruncatedNormal(0.0, 1.0, high=0.0))
        pair = numpyro.sample(
            "ordered", dist.ImproperUniform(constraints.ordered_vector, (), (2,))
        )
        numpyro.factor("ordered_prior", -pair @ pair / 2)
        top = numpyro.sample("top", dist.Uniform(1, 2))
        numpyro.sample("under", dist.Uniform(0, top))

    idata = sample(0, model)
    assert_moments(draws(idata, "correlation")[:, 0, 1], 0, 7**-0.5)
    assert_moments(draws(idata, "factor")[:, 1, 0], 0, 7**-0.5)
    assert_moments(draws(idata, "covariance")[:, 0], [8, 0], np.sqrt([16, 8]))
    assert_moments(draws(idata, "below"), -stats.halfnorm.mean(), stats.halfnorm.std())
    edge = np.pi**-0.5
    assert_moments(draws(idata, "ordered"), [-edge, edge], np.sqrt(1 - edge**2))
    assert_moments(draws(idata, "under") / draws(idata, "top"), 0.5, 12**-0.5)


def test_scan_reparam_scale_and_a_while_loop():
    def model():
        def advance(state, _):
            return numpyro.sample("walk", dist.Normal(state, 1)), None

        scan(advance, 0.0, None, length=4)
        with handlers.reparam(config={"shifted": LocScaleReparam(0)}):
            numpyro.sample("shifted", dist.Normal(10.0, 2.0))
        x = numpyro.sample("x", dist.Normal())
        _, doubled = jax.lax.while_loop(
            lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x)
        )
        with handlers.scale(scale=2.0):
            numpyro.sample("y", dist.Normal(doubled), obs=1.0)

    idata = sample(0, model)
    assert_moments(draws(idata, "walk"), 0, np.sqrt([1, 2, 3, 4]), 0.03)
    assert_moments(draws(idata, "shifted"), 10, 2, 0.03)
    assert_moments(draws(idata, "x"), 4 / 9, 1 / 3, 0.03)


@pytest.mark.parametrize(("observed", "at_the_wall"), [(3.0, False), (0.3, True)])
def test_nan_for_some_values_infects_nothing_and_is_counted(observed, at_the_wall):
    def model(y):
        x = numpyro.sample("x", dist.Normal(0, 3))
        numpyro.sample("y", dist.Normal(jnp.sqrt(x), 0.3), obs=y)

    idata, warning = with_warning(sample, 0, model, (np.array(observed),))
    grid = np.linspace(0, 30, 300_000)
    weight = stats.norm.pdf(grid, 0, 3) * stats.norm.pdf(observed, np.sqrt(grid), 0.3)
    mean = np.average(grid, weights=weight)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weight))
    assert_moments(draws(idata, "x"), mean, sd)
    assert idata.posterior.attrs["nonfinite_evaluations"] > 0
    assert ("cut off" in warning) if at_the_wall else not warning


MIXED = np.concatenate([np.linspace(-9, -7, 12), np.linspace(7, 9, 8), [0.2]])


def mixture(y):
    weight = numpyro.sample("weight", dist.Beta(2, 2))
    shift = numpyro.sample("shift", dist.Normal(0, 0.2))
    centres = numpyro.deterministic("centres", shift + jnp.array([-8.0, 8.0]))
    with numpyro.plate("row", len(y)):
        label = numpyro.sample("label", dist.Bernoulli(weight))
        centre = numpyro.deterministic("centre", centres[label])
        numpyro.sample("y", dist.Normal(centre, 1), obs=y)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:funsor")
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_a_mixtures_assignments_are_summed_out():
    idata = sample(0, mixture, (MIXED,))

    def pointwise(weight, shift):
        weight, shift = weight[..., None], shift[..., None]
        first, second = (stats.norm.logpdf(MIXED, shift + c) for c in (-8, 8))
        return np.logaddexp(np.log1p(-weight) + first, np.log(weight) + second)

    weight, shift = np.meshgrid(np.linspace(0.002, 0.998, 200), np.linspace(-1, 1, 200))
    prior = stats.beta.logpdf(weight, 2, 2) + stats.norm.logpdf(shift, 0, 0.2)
    mass = special.softmax(prior + pointwise(weight, shift).sum(axis=-1))
    mean = np.sum(mass * weight)
    assert_moments(
        draws(idata, "weight"), mean, np.sum(mass * (weight - mean) ** 2) ** 0.5
    )
    assert list(idata.posterior.data_vars) == [
        "weight",
        "shift",
        "centres",
        "label",
        "centre",
    ]
    label, centres = draws(idata, "label").astype(int), draws(idata, "centres")
    assert (label[:, :12] == 0).all() and (label[:, 12:20] == 1).all()
    np.testing.assert_array_equal(
        draws(idata, "centre"), np.take_along_axis(centres, label, 1)
    )
    expected = pointwise(
        idata.posterior["weight"].values, idata.posterior["shift"].values
    )
    np.testing.assert_allclose(idata.log_likelihood.y, expected, atol=1e-3)
    assert az.loo(idata).n_data_points == len(MIXED)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:funsor")
def test_a_shared_discrete_site_gives_each_point_its_leave_one_out_density():
    y = np.array([0.5, -0.2, 1.4])

    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 0.5))
        switch = numpyro.sample("switch", dist.Bernoulli(0.3))
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(mu + switch), obs=y)

    idata = sample(0, model)
    terms = stats.norm.logpdf(y, draws(idata, "mu")[:, None, None] + [[0], [1]])
    joint = np.log([[0.7], [0.3]]) + terms.sum(axis=-1, keepdims=True)
    expected = special.logsumexp(joint, 1) - special.logsumexp(joint - terms, 1)
    np.testing.assert_allclose(
        np.concatenate(idata.log_likelihood.y.values), expected, atol=1e-4
    )


def test_without_funsor_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "funsor", None)
    with pytest.raises(ImportError, match=r"'label'.*pip install funsor"):
        sample(0, mixture, (MIXED,))


def test_a_param_stays_fixed_with_a_warning():
    def model():
        offset = numpyro.param("offset", lambda key: 4 + 0 * jax.random.normal(key))
        numpyro.sample("x", dist.Normal(offset))

    with pytest.warns(UserWarning, match="'offset' is a `numpyro.param`.*stays fixed"):
        idata = sample(0, model)
    assert_moments(draws(idata, "x"), 4, 1, 0.03)


def test_an_improper_prior_with_a_factor():
    def model():
        rate = numpyro.sample(
            "rate", dist.ImproperUniform(constraints.positive, (), ())
        )
        with numpyro.plate("twice", 2):
            numpyro.factor("likelihood", 4 * jnp.log(rate) - rate)

    idata = sample(0, model)
    assert_moments(draws(idata, "rate"), 4.5, 1.5, 0.05)
    assert not hasattr(idata, "log_likelihood") and not hasattr(idata, "observed_data")


GAPPY = np.array([1.0, np.nan, 2.0, 3.0, np.nan])


@pytest.mark.parametrize("how", ["handler", "method", "obs_mask"])
def test_masked_entries_are_not_observations(how):
    def model(y, seen):
        mu = numpyro.sample("mu", dist.Normal())
        numpyro.factor("nothing", 0.0)
        with numpyro.plate("row", 5):
            if how == "handler":
                with handlers.mask(mask=seen):
                    numpyro.sample("y", dist.Normal(mu), obs=y)
            elif how == "method":
                numpyro.sample("y", dist.Normal(mu).mask(seen), obs=y)
            else:
                numpyro.sample("y", dist.Normal(mu), obs=y, obs_mask=seen)

    idata = sample(0, model, (GAPPY, ~np.isnan(GAPPY)))
    assert_moments(draws(idata, "mu"), 1.5, 0.5, 0.03)
    (name,) = idata.log_likelihood.data_vars
    expected = stats.norm.logpdf([1, 2, 3], idata.posterior.mu.values[..., None])
    np.testing.assert_allclose(idata.log_likelihood[name], expected, atol=1e-5)
    np.testing.assert_array_equal(idata.observed_data[name], [1, 2, 3])
    np.testing.assert_array_equal(idata.observed_data[f"{name}_unmasked"], [0, 2, 3])
    if how == "obs_mask":
        assert_moments(draws(idata, "y")[:, [1, 4]], 1.5, 1.25**0.5, 0.03)
        assert (draws(idata, "y")[:, [0, 2, 3]] == [1, 2, 3]).all()
        assert (np.isnan(draws(idata, "y_unobserved")) == ~np.isnan(GAPPY)).all()


def test_a_million_observations(careful_compiling):
    y = np.random.default_rng(0).normal(2, 1, 1_000_000).astype(np.float32)

    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 10))
        numpyro.deterministic("residual", y - mu)
        with numpyro.plate("row", len(y), subsample_size=1000):
            numpyro.sample("y", dist.Normal(mu), obs=numpyro.subsample(y, event_dim=0))

    with pytest.warns(UserWarning) as caught:
        idata = sample(0, model, (y,))
    notes = [str(warning.message) for warning in caught]
    assert len(notes) == 2
    assert "'residual' is left out" in notes[0]
    assert "1,000,000 observations would take over 1 GiB" in notes[1]
    assert not hasattr(idata, "log_likelihood")
    assert_moments(draws(idata, "mu"), y.mean(dtype=float), 1e-3)


def test_a_large_log_likelihood_can_be_forced(monkeypatch):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y)

    monkeypatch.setattr(room, "MAX_GROUP_BYTES", 1)
    y = np.linspace(0, 1, 20_000)
    idata = sample(0, model, (y,), log_likelihood=True, num_particles=100)
    expected = stats.norm.logpdf(y[-1], idata.posterior.mu)
    np.testing.assert_allclose(idata.log_likelihood.y[..., -1], expected, atol=1e-5)


def test_minibatches_of_sorted_rows_match_the_full_data():
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(1, 2, 20_000))
    y = 1 + 2 * x + 0.5 * rng.normal(size=len(x))

    def model(x, y):
        beta = numpyro.sample("beta", dist.Normal(0, 100).expand([2]).to_event(1))
        sigma = numpyro.sample("sigma", dist.HalfNormal(10))
        with numpyro.plate("row", len(x), subsample_size=100) as rows:
            numpyro.sample(
                "y", dist.Normal(beta[0] + beta[1] * x[rows], sigma), obs=y[rows]
            )

    idata = sample(0, model, (x, y), log_likelihood=False)
    design = np.column_stack([np.ones_like(x), x])
    beta, (squares,), *_ = np.linalg.lstsq(design, y)
    sigma = np.sqrt(squares / len(x))
    sds = sigma * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert_moments(draws(idata, "beta"), beta, sds, 0.2)
    assert_moments(draws(idata, "sigma"), sigma, sigma / np.sqrt(2 * len(x)), 0.2)
    assert idata.observed_data.y.shape == y.shape
    # Fresh batches keep the force from dying away.
    assert idata.trace.force_norm[:, -10:].min() > 0.01


def test_a_latent_site_in_a_subsampled_plate_gets_the_full_data():
    def model(y):
        with numpyro.plate("row", 3, subsample_size=2) as rows:
            z = numpyro.sample("z", dist.Normal())
            numpyro.sample("y", dist.Normal(z), obs=y[rows])

    y = np.array([-2.0, 0.0, 4.0])
    with pytest.warns(UserWarning, match="every step uses the full data"):
        idata = sample(0, model, (y,))
    assert_moments(draws(idata, "z"), y / 2, 0.5**0.5, 0.03)
