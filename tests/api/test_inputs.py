"""Data in many forms, start values, predictions, compiling, and what is refused."""

import threading
from concurrent.futures import wait

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import (
    assert_moments,
    conjugate_regression,
    draws,
    sample,
    sample_logdensity,
    with_warning,
)
from models import X, Y, line
from numpyro.infer import init_to_mean, init_to_value

from blackjax_asvgd import (
    adaptive_asvgd,
    add_posterior_predictive,
    add_prior_predictive,
)
from blackjax_asvgd._basics import usable_cores
from blackjax_asvgd._devices import compiler


@pytest.fixture(scope="module")
def idata():
    return sample(0, line, (jnp.asarray(X), jnp.asarray(Y)))


@pytest.fixture
def compilations():
    # A call that was refused may have left some compiling in the background.
    barrier = threading.Barrier(usable_cores())  # which only idle compilers can reach
    wait([compiler._compilers.submit(barrier.wait) for _ in range(barrier.parties)])
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


FRAME = pd.DataFrame({"x": X, "y": Y, "label": "a"}, index=np.arange(30)[::-1] + 5)


@pytest.mark.parametrize(
    ("model", "args"),
    [
        (line, (X, Y)),
        (line, (FRAME.x, FRAME.y)),
        (lambda frame, column: line(frame.x, frame[column]), (FRAME, "y")),
        (lambda frame: line(frame["x"].values, frame["y"].values), (FRAME,)),
        (lambda data: line(*data.values()), ({"x": FRAME.x, "a": Y},)),
        (lambda x, y: line(x, y) if x.max() > 0 else None, (X, Y)),
    ],
    ids=["numpy", "series", "frame", "frame values", "dict", "branch on data"],
)
def test_forms_of_data_give_the_same_result(idata, model, args):
    # Data that must stay in NumPy makes another program, which rounds differently.
    beta = sample(0, model, args).posterior.beta
    np.testing.assert_allclose(beta, idata.posterior.beta, atol=1e-5)


def test_integer_data_and_keyword_arguments():
    x, y = np.arange(30), np.round(Y).astype(int)
    idata = sample(0, line, model_kwargs={"x": x, "y": y})
    assert_moments(draws(idata, "beta"), *conjugate_regression(x, y), 0.03)


def test_new_data_of_the_same_shape_needs_no_compiling(idata, compilations):
    again = sample(1, line, (X, -Y))
    assert compilations == []
    assert_moments(draws(again, "beta"), *conjugate_regression(X, -Y), 0.03)


def test_a_model_that_changed_behind_its_name_is_not_served_stale_code(
    idata, compilations
):
    settings, traces = {"mean": 1.0}, []

    def model():
        traces.append(None)
        numpyro.sample("x", dist.Normal(settings["mean"]))

    assert_moments(draws(sample(0, model), "x"), 1, 1, 0.03)
    assert len(traces) <= 4 and 0 < len(compilations) <= 5
    settings["mean"] = 1.5
    assert_moments(draws(sample(0, model), "x"), 1.5, 1, 0.03)


def two_scales():
    """Modes near 0.2 and 5, with the prior's mean in the basin of the second."""
    scale = numpyro.sample("scale", dist.HalfNormal(10))
    numpyro.factor("modes", -((jnp.log(scale) ** 2 - np.log(5) ** 2) ** 2) * 20)
    numpyro.sample("other", dist.Normal())


@pytest.mark.parametrize(
    ("start", "mode"),
    [
        ({"initial_values": {"scale": 5}}, 5),
        ({"initial_values": {"scale": 0.3}}, 0.2),
        ({"init_strategy": init_to_value(values={"scale": 0.3})}, 0.2),
        ({"init_strategy": init_to_mean}, 5),
        ({"initial_values": {"scale": np.full(512, 0.3)}, "num_particles": 512}, 0.2),
    ],
)
def test_start_values_are_constrained_used_and_spread(start, mode):
    idata, warning = with_warning(sample, 0, two_scales, **start)
    assert np.abs(np.log(draws(idata, "scale") / mode)).max() < 0.3
    assert_moments(draws(idata, "other"), 0, 1)
    assert "another mode" in warning


def test_a_whole_cloud_is_the_first_cloud():
    cloud = np.random.default_rng(0).normal(1, 0.3, (4, 512, 2)).astype(np.float32)
    idata = sample(0, line, (X, Y), initial_values={"beta": cloud}, record_every=5)
    np.testing.assert_array_equal(idata.paths.beta[:, 0], cloud)
    assert_moments(draws(idata, "beta"), *conjugate_regression(X, Y), 0.03)


def test_identical_particles_part_without_refresh_moves():
    idata = sample_logdensity(
        0, lambda x: -(x**2) / 2, 0.0, initial_particles=np.ones(400), refresh=False
    )
    assert len(np.unique(draws(idata, "x"))) == 400
    assert_moments(draws(idata, "x"), 0, 1, 0.03)


@pytest.mark.parametrize("y", [None, np.zeros(3)])
def test_prediction_on_data_of_another_length(idata, y):
    x = np.array([5.0, 6.0, 7.0])
    first = add_posterior_predictive(0, idata, line, (X, Y))
    assert first.posterior_predictive.y.shape[2:] == (30,)
    new = add_posterior_predictive(1, first, line, (x, y)).posterior_predictive
    beta = idata.posterior.beta.values
    mean = beta[..., :1] + beta[..., 1:] * x
    assert set(new.data_vars) == {"mean", "y"} and new.y.dims[2:] == ("row",)
    np.testing.assert_allclose(new["mean"], mean, atol=1e-5)
    assert_moments(np.concatenate(new.y.values - mean), 0, 1)
    assert not hasattr(idata, "posterior_predictive")


@pytest.mark.parametrize("fitted", [True, False])
def test_prior_predictive(idata, fitted):
    args = (X,) if fitted else (X, Y)
    result = add_prior_predictive(
        0, idata if fitted else None, line, args, num_draws=4000
    )
    assert set(result.prior.data_vars) == {"beta", "mean"}
    assert_moments(result.prior.beta.values[0], 0, 3)
    assert_moments(result.prior_predictive.y.values[0], 0, np.sqrt(10 + 9 * X**2))
    assert hasattr(result, "posterior") == fitted


def test_predictions_that_cannot_be_made_name_the_site(idata):
    with pytest.raises(ValueError, match=r"'beta' has shape \(2,\)"):
        add_posterior_predictive(
            0, idata, lambda: numpyro.sample("beta", dist.Normal())
        )
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    with pytest.raises(ValueError, match="'a' has an improper prior"):
        add_prior_predictive(0, None, lambda: numpyro.sample("a", flat))


def counts(y=None):
    numpyro.sample(
        "count", dist.Poisson(numpyro.sample("rate", dist.Exponential())), obs=y
    )


@pytest.mark.parametrize(
    ("model", "args", "message"),
    [
        (counts, (), "'count' is discrete and unobserved.*obs="),
        (
            lambda: numpyro.sample("y", dist.Normal(), obs=1.0),
            (),
            "no continuous latent",
        ),
        (line, (X, np.where(X > 1, np.nan, Y)), r"'y' holds NaN.*index \[20\]"),
        (lambda y: line(X, jnp.log(y)), (Y,), "'y' holds NaN"),
        (
            line,
            (np.where(X > 1, np.nan, X), Y),
            "log density of 'y' is NaN.*predictors",
        ),
        (lambda y: counts(y + 0), (np.array([-1]),), "log density of 'count'.*support"),
        (lambda: numpyro.sample("d", dist.Delta(1.0)), (), "'d' has a Delta"),
        (
            lambda: numpyro.sample("s", dist.ProjectedNormal(np.ones(2))),
            (),
            "'s'.*reparam",
        ),
    ],
)
def test_bad_models_and_data_name_the_site(model, args, message):
    with pytest.raises(ValueError, match=message):
        sample(0, model, args)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hmc"}, "`method` is 'hmc'.*'nuts'"),
        ({"step_size": -1}, "`step_size` must be a positive"),
        ({"friction": 0}, "`friction` must be a positive"),
        ({"num_particles": 0}, "`num_particles` must be a positive integer"),
        ({"num_particles": 10.5}, "`num_particles` must be a positive integer"),
        ({"num_chains": 0}, "`num_chains` must be a positive integer"),
        ({"num_steps": -3}, "`num_steps` must be a positive integer"),
        ({"record_every": 0}, "`record_every` must be a positive integer"),
        ({"num_particles": 10**10}, "GiB.*Lower `num_particles`"),
        ({"num_partcles": 10}, "no option `num_partcles`. Try `num_particles`"),
        ({"mesh": 4}, "Pass a `jax.sharding.Mesh`"),
        ({"checkpoint": "no/such/folder/run.npz"}, "folder that exists"),
        ({"coords": {"row": [1, 2]}}, "'row' has length 30.*`coords`"),
        ({"dims": {"beta": ["a", "b"]}}, "`dims` has 2 names for 'beta'"),
        ({"initial_values": {"b": 1.0}}, "'b', which is not a latent site.*beta"),
        ({"initial_values": {"beta": np.ones(3)}}, r"'beta' has shape \(3,\)"),
    ],
)
def test_bad_options_are_refused_before_compiling(options, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        sample(0, line, (X[::-1], Y), **options)
    assert compilations == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample("seed", line, (X, Y)), "`rng_key` must be"),
        (lambda: sample(0, line, X), r"`model_args`.*\(data,\)"),
        (
            lambda: sample(0, two_scales, initial_values={"scale": -1}),
            "'scale'.*support",
        ),
        (
            lambda: sample(
                0, two_scales, initial_values={"scale": np.ones(8), "other": np.ones(9)}
            ),
            "differ in their particle count",
        ),
        (
            lambda: sample_logdensity(0, lambda x: x, np.zeros(2)),
            "must return a scalar",
        ),
        (lambda: sample_logdensity(0, jnp.sum, np.arange(2)), "integers will not do"),
        (lambda: sample_logdensity(0, lambda x: x * jnp.nan, 0.0), "at every start"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("leaf", [np.tanh, "text", 1j, jnp.bfloat16(1), 1])
def test_a_leaf_that_is_no_real_float_is_named(leaf):
    position = {"fine": 0.0, "odd": leaf}
    with pytest.raises(TypeError, match=r"initial_position\['odd'\]"):
        sample_logdensity(0, lambda x: -(x["fine"] ** 2), position)
    with pytest.raises(TypeError, match=r"position\['odd'\]"):
        adaptive_asvgd(lambda x: -(x["fine"] ** 2)).init(position, jax.random.key(0))


@pytest.mark.parametrize("tree", [{"a": {"b": 0.0}, "a.b": 1.0}, {"0": 0.0, "x0": 1.0}])
def test_leaves_whose_names_clash_are_refused(tree):
    with pytest.raises(ValueError, match=r"leaves \[.*would both be stored as"):
        sample_logdensity(0, lambda _: 0.0, tree)


@pytest.mark.parametrize(
    "sites", [{"d": {"a": {"b": 0}, "a.b": 1}}, {"d": {"a.b": 0}, "d.a": {"b": 1}}]
)
def test_deterministic_leaves_whose_names_clash_are_refused(sites):
    def model():
        numpyro.sample("x", dist.Normal())
        for name, tree in sites.items():
            numpyro.deterministic(name, tree)

    with pytest.raises(ValueError, match=r"stored as 'd\.a\.b'"):
        sample(0, model)


def test_other_samplers_options_are_all_answered_at_once():
    remedies = "`draws`. Use `num_particles`.*`num_chains`.*`tune`. None is needed"
    with pytest.raises(TypeError, match=remedies):
        sample(0, line, (X, Y), draws=500, chains=2, tune=500)


def test_missing_counts_are_pointed_to_a_mask():
    def model():
        rate, is_seen = numpyro.sample("rate", dist.Exponential()), np.arange(3) > 0
        numpyro.sample("y", dist.Poisson(rate), obs=np.ones(3), obs_mask=is_seen)

    with pytest.raises(ValueError, match=r"`obs_mask` of 'y'.*handlers\.mask"):
        sample(0, model)
