"""PyMC and Bambi models, from ``sample`` back into their own libraries."""

import subprocess
import sys

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from helpers import SCRIPT_ENV, assert_moments, draws, sample
from models import EFFECTS, ERRORS, X, Y, schools_tau
from multimodal import centred_schools
from scipy import special, stats

from blackjax_asvgd import adaptive_asvgd, add_posterior_predictive, compare, from_model

pytestmark = pytest.mark.slow

REASON = "needs the extra `pymc`, and Python 3.12"
pm = pytest.importorskip("pymc", reason=REASON)
bmb = pytest.importorskip("bambi", reason=REASON)
NAMES = list("ABCDEFGH")


@pytest.fixture(scope="module")
def schools():
    with pm.Model(coords={"school": NAMES}) as model:
        errors = pm.Data("errors", ERRORS, dims="school")
        mu = pm.Normal("mu", 0, 5)
        theta = pm.Normal("theta", mu, pm.HalfCauchy("tau", 5), dims="school")
        pm.Deterministic("gap", theta - mu, dims="school")
        pm.Normal("y", theta, errors, observed=EFFECTS, dims="school")
    return model, sample(0, model, log_evidence=True)


@pytest.fixture(scope="module")
def square():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("root", 1, 2) ** 2, 0.3, observed=4.0)
    return model


def test_a_hierarchy_is_centred_and_right_and_has_its_evidence(schools):
    _, idata = schools
    attrs = idata.posterior.attrs
    assert "theta" in attrs["reparameterized"]
    assert_moments(draws(idata, "tau"), *schools_tau(EFFECTS, ERRORS))
    exact = centred_schools(None).log_evidence
    assert attrs["log_evidence"] == pytest.approx(exact, abs=0.05)


def test_var_names_chooses_among_the_variables(schools):
    model, whole = schools
    for names in (["tau"], ["mu", "gap"]):
        posterior = sample(0, model, var_names=names).posterior
        assert [*posterior] == names
        np.testing.assert_allclose(posterior[names[-1]], whole.posterior[names[-1]])
    with pytest.raises(ValueError, match=r"'y'.*\['mu', 'tau', 'theta', 'gap'\]"):
        sample(0, model, var_names=["y"])


def test_the_result_is_in_the_models_terms(schools):
    _, idata = schools
    assert list(idata.posterior.data_vars) == ["mu", "tau", "theta", "gap"]
    assert idata.posterior["mu"].dtype == np.float64
    by_school = idata.posterior["gap"], idata.log_likelihood["y"]
    for variable in (
        *by_school,
        idata.observed_data["y"],
        idata.constant_data["errors"],
    ):
        assert variable.dims[-1] == "school" and list(variable.school.values) == NAMES
    np.testing.assert_array_equal(idata.constant_data["errors"], ERRORS)
    expected = stats.norm.logpdf(EFFECTS, idata.posterior["theta"], ERRORS)
    np.testing.assert_allclose(idata.log_likelihood["y"], expected)


def test_pymc_predicts_from_it_and_it_can_be_saved(schools, tmp_path):
    model, idata = schools
    idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    found = pm.sample_posterior_predictive(
        loaded, model, random_seed=0, progressbar=False
    )
    noise = found.posterior_predictive["y"] - idata.posterior["theta"]
    assert_moments(np.concatenate(noise.values), 0, ERRORS)


def test_compare(schools):
    model, idata = schools
    report = compare(1, model, methods=["asvgd"], reference=idata, progress_bar=False)
    assert report.to_dataframe().loc["asvgd", "mean_error"] < 0.1


def test_modes_have_their_weights(square):
    root = np.linspace(-4, 4, 4000)
    terms = stats.norm.logpdf(4, root**2, 0.3) + stats.norm.logpdf(root, 1, 2)
    weight = special.softmax(terms)[root > 0].sum()
    weights = sample(0, square).posterior.attrs["mode_weights"]
    np.testing.assert_allclose(weights, [weight, 1 - weight], atol=0.01)


def test_start_values_keep_a_mode(square):
    with pytest.warns(UserWarning, match="another mode"):
        idata = sample(0, square, initial_values={"root": -2.0})
    assert draws(idata, "root").max() < 0


def test_start_values_are_checked_in_the_constrained_space(schools):
    with pytest.raises(ValueError, match="'tau' is not inside"):
        sample(0, schools[0], initial_values={"tau": -1.0, "mu": -1.0})


def test_an_angle_goes_round():
    with pm.Model() as model:
        pm.VonMises("angle", 3, 2)
    idata = sample(0, model, log_evidence=True)
    mean = np.exp(1j * draws(idata, "angle")).mean()
    assert abs(mean - np.exp(3j) * special.i1(2) / special.i0(2)) < 0.04
    assert abs(idata.posterior.attrs["log_evidence"]) < 0.05


def foreign_operation():
    from pytensor.compile.ops import wrap_py

    mean = pm.Normal("mean")
    black_box = wrap_py([mean.type], [mean.type])(np.cbrt)
    pm.Normal("y", black_box(mean), observed=1.0)


def missing_derivative():
    from pytensor import scan
    from pytensor.tensor import betainc

    means = scan(
        lambda x, shape: betainc(shape, 2.0, x),
        outputs_info=np.float64(0.5),
        non_sequences=pm.Gamma("shape", 5, 1),
        n_steps=3,
        return_updates=False,
    )
    pm.Normal("y", means, observed=Y[:3])


def index_from_one():
    pm.Normal("y", pm.Normal("a", shape=2)[np.array([1, 2])], observed=Y[:2])


def minibatches():
    batch = pm.Minibatch(Y, batch_size=5)
    pm.Normal("y", pm.Normal("mean"), observed=batch, total_size=30)


@pytest.mark.parametrize(
    ("build", "options", "error", "text"),
    [
        (lambda: pm.Poisson("count", 3), {}, ValueError, "'count' is discrete"),
        (foreign_operation, {}, NotImplementedError, "'y' needs an operation.*cbrt"),
        (missing_derivative, {}, NotImplementedError, "'y' needs.*Betainc"),
        (index_from_one, {}, IndexError, "index 2 is out of bounds"),
        (minibatches, {}, NotImplementedError, "'y' needs.*pm.Minibatch"),
        (lambda: None, {}, ValueError, "no free variable"),
        (lambda: pm.Flat("a"), {"log_evidence": True}, ValueError, "'a' is flat"),
        (lambda: pm.Normal("a"), {"model_args": (Y,)}, TypeError, "its own data"),
        (lambda: pm.Normal("a"), {"init_strategy": print}, TypeError, "NumPyro"),
        (
            lambda: pm.Normal("y", pm.Normal("a") * np.array([np.nan]), observed=[1]),
            {},
            ValueError,
            "density of 'y' is NaN",
        ),
    ],
)
def test_what_cannot_be_done_is_named(build, options, error, text):
    with pm.Model() as model:
        build()
    with pytest.raises(error, match=text):
        sample(0, model, **options)


def test_our_predictive_calls_point_to_pymcs(schools):
    with pytest.raises(TypeError, match=r"pm\.sample_posterior_predictive"):
        add_posterior_predictive(0, schools[1], schools[0])


def test_jax_and_its_flags_are_left_as_they_were():
    script = """
import os, jax, pymc as pm, blackjax_asvgd as bx
before = dict(jax.config.values), os.environ.get("XLA_FLAGS")
with pm.Model() as model:
    pm.Normal("a", 1e9, 1)
a = bx.sample(0, model, progress_bar=False).posterior["a"]
assert abs(a.mean() - 1e9) < 0.05 and abs(a.std() - 1) < 0.05
assert before[0].items() <= jax.config.values.items() and not jax.config.jax_enable_x64
print(os.environ.get("XLA_FLAGS") == before[1])
"""
    printed = subprocess.check_output([sys.executable, "-c", script], env=SCRIPT_ENV)
    assert printed.strip() == b"True"


def table():
    group, kind = np.resize(list("abcde"), 30), np.resize(list("uvw"), 30)
    labels = {"group": pd.Categorical(group), "kind": pd.Categorical(kind)}
    return pd.DataFrame({"x": X + 10, "y": Y, **labels})


@pytest.mark.parametrize(
    ("formula", "family", "names"),
    [
        (
            "y ~ x + kind + (kind | group)",
            "gaussian",
            {
                "sigma",
                "kind",
                "1|group",
                "1|group_sigma",
                "kind|group",
                "kind|group_sigma",
            },
        ),
        ("kind ~ x + (1 | group)", "categorical", {"1|group", "1|group_sigma"}),
    ],
)
def test_bambi_predicts_the_very_likelihood_that_was_sampled(formula, family, names):
    """That holds only if the intercept and the axes are as Bambi reports them."""
    model, response = bmb.Model(formula, table(), family=family), formula.split()[0]
    idata = sample(0, model)
    assert set(idata.posterior.data_vars) == names | {"Intercept", "x"}
    theirs = model.compute_log_likelihood(idata, inplace=False).log_likelihood
    np.testing.assert_allclose(theirs[response], idata.log_likelihood[response], 1e-6)
    model.predict(idata, kind="response", data=table()[:4])
    assert idata.posterior_predictive[response].sizes["__obs__"] == 4


def test_the_kernel_fits_a_bambi_model_whatever_the_users_precision():
    model = bmb.Model("y ~ x", pd.DataFrame({"x": X + 10, "y": Y}))
    target, key = from_model(model), jax.random.key(0)
    assert target.initial_position.keys() == {"Intercept", "x", "sigma"}
    algorithm = adaptive_asvgd(target.logdensity_fn)
    state = algorithm.init(target.initial_position, key)
    for _ in range(30):
        state, _ = algorithm.step(key, state)
    idata = target.to_inference_data(key, state.particles)
    assert state.particles["x"].dtype == np.float32 and not jax.enable_x64.value
    fitted = stats.linregress(X + 10, Y)
    assert_moments(draws(idata, "Intercept"), fitted.intercept, fitted.intercept_stderr)
    assert idata.log_likelihood.y.dims == ("chain", "draw", "__obs__")


def test_a_target_keeps_the_data_that_it_was_read_with():
    with pm.Model() as model:
        x = pm.Data("x", np.ones(2))
        pm.Deterministic("product", x * pm.HalfNormal("scale"))
        target = from_model(model)
        pm.set_data({"x": np.zeros(2)})
    idata = target.to_inference_data(0, {"scale": np.log([2.0, 3.0])}, check=False)
    np.testing.assert_allclose(draws(idata, "product"), [[2, 2], [3, 3]], rtol=1e-6)


def test_correlations_and_persistence_are_followed():
    with pm.Model() as model:
        sds = pm.LogNormal.dist(3, 0.5, shape=2)
        root, rho, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=sds)
        pm.Deterministic("rho", rho[0, 1])
        pm.MvNormal("b", 0, chol=root, shape=(20, 2))
        phi, start = pm.Uniform("phi", -1, 1, shape=1), pm.Normal.dist()
        pm.AR("x", phi, sigma=pm.LogNormal("s"), init_dist=start, shape=20)
    idata = sample(0, model)
    assert idata.posterior.attrs["reparameterized"].endswith("given root, phi, s")
    assert_moments(draws(idata, "rho"), 0, 5**-0.5)
    assert_moments(draws(idata, "phi"), 0, 3**-0.5)
