"""Masks, observations and special sites, in the fit and in predictions."""

import arviz as az
import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, sample
from models import X, Y, line
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.contrib.module import (
    random_eqx_module,
    random_flax_module,
    random_nnx_module,
)
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

from blackjax_asvgd import add_posterior_predictive, add_prior_predictive, from_model
from blackjax_asvgd._frontends.numpyro.reader import ModelReader
from blackjax_asvgd._result import containers
from blackjax_asvgd._result.groups import Groups
from blackjax_asvgd._result.labels import Labels

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning:funsor"),
]
OLD_ARVIZ = az.__version__.startswith("0.")


def predict(idata, model, *args):
    group = add_posterior_predictive(1, idata, model, args).posterior_predictive
    return {name: np.concatenate(group[name].values) for name in group.data_vars}


def result_with(**sites):
    """A result whose 2,000 draws are all the same."""
    values = {n: np.broadcast_to(v, (2, 1000, *np.shape(v))) for n, v in sites.items()}
    labels = Labels({name: [None] * np.ndim(v) for name, v in sites.items()})
    return containers.build({"posterior": labels.dataset(values)})


def grid_moments(grid, log_weight):
    mass = special.softmax(log_weight)
    return mass @ grid, np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)


def test_the_mask_decides_and_not_a_saturated_logit():
    def model(x, y, seen):
        b = numpyro.sample("b", dist.LogNormal())
        with numpyro.plate("row", 5), handlers.mask(mask=seen):
            numpyro.sample("y", dist.Bernoulli(logits=b * x), obs=y)

    x, seen = np.array([5e3, -5e3, 1, -1, 2]), np.arange(5) != 3
    idata = sample(0, model, (x / 5, np.array([1, 0, 0, 1, 1]), seen))
    np.testing.assert_array_equal(idata.observed_data.y_unmasked, [0, 1, 2, 4])
    assert idata.log_likelihood.y.shape[2:] == (4,)


def masked_line(x, y, seen):
    beta = numpyro.sample("beta", dist.Normal(0, 3).expand([2]).to_event(1))
    with numpyro.plate("row", len(x)), handlers.mask(mask=seen):
        numpyro.sample("y", dist.Normal(beta[0] + beta[1] * x), obs=y)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_masked_rows_then_a_posterior_predictive():
    seen = np.arange(30) % 4 > 0
    idata = sample(0, masked_line, (X, np.where(seen, Y, np.nan), seen))
    means = draws(idata, "beta").mean(axis=0) @ [np.ones(30), X]
    for y in (Y, None):
        both = add_posterior_predictive(1, idata, masked_line, (X, y, seen))
        group = both.posterior_predictive
        np.testing.assert_allclose(
            group.y.mean(["chain", "draw"]), means[seen], atol=0.1
        )
        held_out = group.y_masked.mean(["chain", "draw"])
        np.testing.assert_allclose(held_out, means[group.y_masked_entry], atol=0.1)
        pit = az.loo_pit(both, y="y") if OLD_ARVIZ else az.loo_pit(both)["y"]
        np.testing.assert_allclose(pit, stats.norm.cdf(Y - means)[seen], atol=0.1)
    prior = add_prior_predictive(2, idata, masked_line, (X, Y, seen)).prior_predictive
    assert prior.y.dims[2:] == ("y_unmasked",)
    assert predict(idata, masked_line, X, None, np.ones(30, bool))["y"].shape[1] == 30


def test_imputed_entries_serve_the_fitted_rows_only():
    def model(x, y):
        a = numpyro.sample("a", dist.Normal(0, 0.01))
        with numpyro.plate("row", len(x)):
            x = numpyro.sample("x", dist.Normal(a), obs=x, obs_mask=~np.isnan(x))
            numpyro.sample("y", dist.Normal(x, 0.5), obs=y)

    x = np.array([1.0, np.nan])
    idata = sample(0, model, (x, np.array([1.0, 5.0])))
    assert_moments(predict(idata, model, x, None)["y"], [1, 4], np.sqrt([0.25, 0.45]))
    assert_moments(
        predict(idata, model, x[::-1], None)["y"], [0, 1], np.sqrt([1.25, 0.25])
    )
    again = sample(
        0, model, (x, np.array([1.0, 5.0])), initial_values=idata.posterior.data_vars
    )
    assert_moments(draws(again, "x")[:, 1], 4, 0.2**0.5)


def test_data_that_the_model_fills_in_shows_no_filler():
    def model(x):
        filled = jnp.asarray(x).at[1].set(numpyro.sample("gap", dist.Normal()))
        numpyro.sample("x", dist.Normal(), obs=filled)
        numpyro.sample("z", dist.Normal().mask(filled < 0.5), obs=np.zeros(3))

    problem = ModelReader(model, (np.array([1.0, 0.0, 3.0]),), {}).problem(8, None)
    np.testing.assert_array_equal(problem.observed["x"], [1, np.nan, 3])
    assert problem.observed["z"].shape == (3,) and not problem.unmasked


def test_later_sites_see_what_was_observed():
    def model(x):
        b = numpyro.sample("b", dist.Normal())
        x = numpyro.sample("x", dist.Normal(), obs=x)
        scale = numpyro.sample("scale", dist.HalfNormal(), obs=0.1)
        numpyro.sample("y", dist.Normal(b * x, scale))

    found = predict(result_with(b=2.0), model, 3.0)
    assert_moments(found["y"], 6, 0.1)
    assert_moments(found["x"], 0, 1)
    assert_moments(predict(result_with(b=2.0), model, None)["y"], 0, 4.01**0.5)


def series_in_a_loop(y):
    rho, last = numpyro.sample("rho", dist.Normal()), 0.0
    for t in range(3):
        last = numpyro.sample(
            f"y{t}", dist.Normal(rho * last), obs=None if y is None else y[t]
        )


def series_in_a_scan(y):
    rho = numpyro.sample("rho", dist.Normal())

    def step(last, y):
        return numpyro.sample("y", dist.Normal(rho * last), obs=y), None

    scan(step, 0.0, y, length=3)


def conditioned_scan(y):
    handlers.condition(series_in_a_scan, {} if y is None else {"y": jnp.asarray(y)})(
        None
    )


@pytest.mark.parametrize(
    "model", [series_in_a_loop, series_in_a_scan, conditioned_scan]
)
def test_a_series_is_predicted_a_step_ahead_or_simulated(model):
    def series(y):
        return np.column_stack(list(predict(result_with(rho=1.0), model, y).values()))

    ahead = series(np.array([10.0, 20.0, 30.0]))
    assert_moments(ahead, [0, 10, 20], 1)
    np.testing.assert_allclose(np.corrcoef(ahead.T), np.eye(3), atol=0.1)
    assert_moments(series(None), 0, np.sqrt([1, 2, 3]))


@pytest.mark.parametrize("y", [np.zeros(12), None])
def test_sample_shape_on_an_observed_site(y):
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean), sample_shape=(12,), obs=y)

    found = predict(result_with(mean=2.0), model, y)["y"]
    assert found.shape == (2000, 12)
    assert_moments(found, 2, 1)


def change_point(y):
    jump = numpyro.sample("jump", dist.Normal(4, 0.1))
    change = numpyro.sample("change", dist.Categorical(jnp.ones(8) / 8))
    with numpyro.plate("time", 8):
        numpyro.sample("y", dist.Normal(jump * (jnp.arange(8) >= change)), obs=y)


def test_a_change_point_is_drawn_from_its_posterior():
    y = np.array([0, 0, 0, 0, 0, 2.2, 4, 4])
    idata = sample(0, change_point, (y,))
    after = np.arange(8) >= np.arange(8)[:, None]
    terms = stats.norm.logpdf(y, draws(idata, "jump")[:, None, None] * after).sum(-1)
    chances = special.softmax(terms, axis=1).mean(axis=0)
    counts = np.bincount(draws(idata, "change").astype(int), minlength=8)
    np.testing.assert_allclose(counts / counts.sum(), chances, atol=0.04)
    found = predict(idata, change_point, None)
    np.testing.assert_allclose(found["y"].mean(axis=0), 4 * chances @ after, atol=0.2)
    assert "change" not in found
    with pytest.warns(UserWarning, match="no draws of the discrete site 'change'"):
        predict(result_with(jump=4.0), change_point, y)


def labelled(size, y):
    weight = numpyro.sample("weight", dist.Beta(2, 2))
    with numpyro.plate("row", size):
        label = numpyro.sample("label", dist.Bernoulli(weight))
        numpyro.sample("y", dist.Normal(10.0 * label), obs=y)


def test_labels_are_kept_for_the_fitted_rows_and_drawn_afresh_for_others():
    y = np.array([0.0, 10, 10, 10])
    idata = sample(0, labelled, (4, y))
    assert_moments(predict(idata, labelled, 4, y)["y"], y, 1)
    for size, other in [(4, None), (4, y[::-1]), (6, None), (2, np.zeros(2))]:
        found = predict(idata, labelled, size, other)
        np.testing.assert_allclose(found["label"].mean(axis=0), 5 / 8, atol=0.05)
        assert_moments(found["y"] - 10 * found["label"], np.zeros(size), 1)


STAY, SIGNAL = np.array([[0.9, 0.1], [0.1, 0.9]]), np.array([0.2, 0.4, 0.7])


def markov_step(state, y, suffix=""):
    state = numpyro.sample(f"state{suffix}", dist.Categorical(jnp.asarray(STAY)[state]))
    numpyro.sample(f"y{suffix}", dist.Normal(1.0 * state, 0.7), obs=y)
    return state, None


def test_dependent_discrete_sites_are_drawn_jointly():
    def model():
        state = numpyro.sample("unused", dist.Normal()).astype(int) * 0
        for t, y in enumerate(SIGNAL):
            state, _ = markov_step(state, y, t)

    idata = sample(0, model, log_likelihood=False)
    paths = np.array(list(np.ndindex(2, 2, 2)))
    before = np.column_stack([np.zeros(8, int), paths[:, :-1]])
    terms = np.log(STAY[before, paths]) + stats.norm.logpdf(SIGNAL, paths, 0.7)
    codes = sum(draws(idata, f"state{t}") * 2 ** (2 - t) for t in range(3))
    shares = np.bincount(codes.astype(int), minlength=8) / len(codes)
    np.testing.assert_allclose(shares, special.softmax(terms.sum(axis=1)), atol=0.04)


def test_the_states_of_a_scan_are_summed_out_and_simulated_afresh():
    def model(y):
        numpyro.sample("unused", dist.Normal())
        scan(markov_step, 0, y, length=3)

    idata = sample(0, model, (SIGNAL,), log_likelihood=False)
    chances = [np.linalg.matrix_power(STAY, t)[0, 1] for t in (1, 2, 3)]
    found = predict(idata, model, None)["state"].mean(axis=0)
    np.testing.assert_allclose(found, chances, atol=0.04)


def test_an_interval_that_is_open_above():
    def model(bounds):
        mean = numpyro.sample("mean", dist.Normal())
        is_open = np.isinf(bounds[:, 1])
        censored = dist.IntervalCensoredDistribution(dist.Normal(mean), False, is_open)
        with numpyro.plate("row", 2):
            numpyro.sample("y", censored, obs=bounds)

    bounds, grid = np.array([[0.0, 1.0], [2.0, np.inf]]), np.linspace(-4, 5, 2000)
    idata = sample(0, model, (bounds,))
    chances = np.diff(stats.norm.cdf(bounds - grid[:, None, None]))
    log_weight = np.log(chances).sum(axis=(1, 2)) - grid**2 / 2
    assert_moments(draws(idata, "mean"), *grid_moments(grid, log_weight), 0.03)
    np.testing.assert_array_equal(idata.observed_data.y, bounds)
    assert predict(idata, model, bounds)["y"].shape[1:] == (2,)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_slash_in_a_name(tmp_path):
    model, slash = handlers.scope(line, "a"), "/" if OLD_ARVIZ else "."
    idata = sample(
        0,
        model,
        (X, Y),
        initial_values={"a.beta": 0.0},
        dims={"a/beta": ["term"]},
        coords={"a/row": np.arange(30) + 100},
    )
    assert idata.posterior[f"a{slash}beta"].dims[2:] == ("term",)
    assert idata.log_likelihood[f"a{slash}y"][f"a{slash}row"][0] == 100
    expected = predict(idata, model, X)[f"a{slash}y"]
    np.testing.assert_allclose(expected.mean(), Y.mean(), atol=0.1)
    if OLD_ARVIZ:  # as the manual says
        idata = idata.map(
            lambda g: g.rename({n: n.replace("/", ".") for n in g.variables})
        )
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(str(tmp_path / "fit.nc"))
    np.testing.assert_array_equal(predict(loaded, model, X)["a.y"], expected)
    again = sample(0, model, (X, Y), initial_values={"a/beta": 0.0})
    np.testing.assert_array_equal(
        draws(again, f"a{slash}beta"), draws(loaded, "a.beta")
    )


def test_the_leaves_of_a_deterministic_pytree_are_kept():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.deterministic("d", {"double": 2 * x, "pair": [x, -x], "text": "a"})

    with pytest.warns(UserWarning, match="'d.text' is left out.*not hold numbers"):
        idata = sample(0, model)
    x = draws(idata, "x")
    for found in (predict(idata, model), containers.pooled_draws(idata)):
        np.testing.assert_array_equal(found["d.double"], 2 * x)
        np.testing.assert_array_equal(found["d.pair.1"], -x)


@pytest.mark.parametrize("library", ["linen", "nnx"])
def test_a_random_module_has_no_fixed_parameter(library):
    if library == "nnx":
        reason = "this Flax's NNX cannot be imported beside this JAX"
        nnx = pytest.importorskip("flax.nnx", reason=reason, exc_type=ImportError)
        layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))

    def model(prior):
        if library == "nnx":
            net = random_nnx_module("net", layer, prior)
        else:
            net = random_flax_module(
                "net", flax.linen.Dense(1), prior, input_shape=(1,)
            )
        numpyro.sample("y", dist.Normal(net(jnp.ones(1))), obs=np.array([3.0]))

    idata = sample(0, model, (dist.Normal(),))
    for name in idata.posterior.data_vars:
        assert_moments(draws(idata, name), 1, (2 / 3) ** 0.5, 0.03)
    assert_moments(predict(idata, model, dist.Normal())["y"], 2, (5 / 3) ** 0.5)
    (note,) = ModelReader(model, ({"bias": dist.Normal()},), {}).problem(8, None).notes
    assert "stays fixed" in note


def test_angles_anywhere_on_the_circle():
    centre, concentration = np.array([0.0, 3.1, -2.0]), np.array([50.0, 4.0, 0.3])

    @handlers.reparam(config={"angle": CircularReparam()})
    def model():
        numpyro.sample("angle", dist.VonMises(centre, concentration))

    idata = sample(0, model)
    angle = draws(idata, "angle")
    offsets = (angle - centre + np.pi) % (2 * np.pi) - np.pi
    assert_moments(offsets, 0, stats.vonmises.std(concentration))
    expected = stats.vonmises.logpdf(angle, concentration, centre).sum(axis=1)
    np.testing.assert_allclose(
        idata.sample_stats.lp.values.ravel(), expected, atol=1e-3
    )


@pytest.mark.parametrize(
    ("part", "site"),
    [("log_likelihood", "beta"), ("continuous_sites", "beta_unconstrained")],
)
def test_the_draws_outlive_a_failure_in_the_result(monkeypatch, part, site):
    def fail(*_):
        raise MemoryError("no room")

    whole = sample(0, line, (X, Y))
    monkeypatch.setattr(Groups, part, fail)
    with pytest.warns(UserWarning, match="left out of the result.*no room"):
        idata = sample(0, line, (X, Y))
    np.testing.assert_allclose(draws(idata, site), draws(whole, "beta"), rtol=1e-6)


@pytest.mark.parametrize(
    "prior", [dist.Normal(), dist.HalfNormal(np.ones(2)).to_event(1)]
)
def test_a_sample_shape_of_zero(prior):
    def model():
        numpyro.sample("x", prior, sample_shape=(0,))
        numpyro.sample("a", dist.Normal(numpyro.sample("k", dist.Bernoulli(0.0))))

    for options in ({}, {"initial_values": {"x": np.zeros((256, 0, *prior.shape()))}}):
        idata = sample(0, model, **options)
        assert idata.posterior.x.shape[2:] == (0, *prior.shape())
        assert_moments(draws(idata, "a"), 0, 1, 0.03)


@pytest.mark.parametrize("kind", ["mixture", "hurdle"])
def test_a_latent_point_mass_is_refused(kind):
    if kind == "mixture":
        parts, which = (
            [dist.Delta(0.0), dist.Normal()],
            dist.Categorical(np.ones(2) / 2),
        )
        prior = dist.MixtureGeneral(which, parts, support=dist.constraints.real)
    elif hasattr(dist, "HurdleGamma"):
        prior = dist.HurdleGamma(0.3, 2.0, 1.0)
    else:
        pytest.skip("needs NumPyro 0.22")
    with pytest.raises(ValueError, match=r"'x' is not observed.*point mass"):
        sample(0, lambda: numpyro.sample("x", prior))


def test_an_equinox_module_with_priors_on_all_its_weights_gets_no_warning():
    def model(prior):
        network = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))
        output = random_eqx_module("net", network, prior)(np.ones(1))
        numpyro.sample("y", dist.Normal(output), obs=1.0)

    assert len(from_model(model, (dist.Normal(),)).initial_position) == 4
    with pytest.warns(UserWarning, match="stays fixed"):
        from_model(model, ({"layers[0].weight": dist.Normal()},))
