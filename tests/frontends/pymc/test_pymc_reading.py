"""What is read from a PyMC or Bambi model, short of sampling it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import sample, with_warning
from models import X, Y
from scipy import sparse

from blackjax_asvgd import from_model
from blackjax_asvgd._frontends import open_model

REASON = "needs the extra `pymc`, and Python 3.12"
pm = pytest.importorskip("pymc", reason=REASON)
bmb = pytest.importorskip("bambi", reason=REASON)
pmd, pytensor = pytest.importorskip("pymc.dims"), pytest.importorskip("pytensor")


def result_of(model):
    target = from_model(model)
    pair = {n: np.stack([x, x + 0.1]) for n, x in target.initial_position.items()}
    return target.to_inference_data(0, pair, check=False)


def test_only_bambis_own_offsets_are_dropped():
    table = pd.DataFrame({"y": Y, "utc_offset": X, "mu_offset": X**2, "g": [0, 1] * 15})
    model = bmb.Model("y ~ utc_offset + mu_offset + (0 + utc_offset | g)", table)
    assert set(result_of(model).posterior.data_vars) == {
        *("Intercept", "sigma", "utc_offset", "mu_offset"),
        *("utc_offset|g", "utc_offset|g_sigma"),
    }


def test_a_log_likelihood_keeps_the_dimension_that_is_not_the_core():
    data = pmd.as_xtensor(np.arange(4.0).reshape(2, 2), dims=("k", "row"))
    with pm.Model(coords={"k": ["a", "b"], "row": [10, 20]}) as model:
        mean, unit = pmd.Normal("mean", dims="k"), np.eye(2)
        covariance = pmd.as_xtensor(unit, dims=("k", "other"))
        options = {"core_dims": ("k", "other"), "dims": ("k", "row"), "observed": data}
        pmd.MvNormal("y", mean, covariance, **options)
    found = result_of(model).log_likelihood.y.isel(chain=0, draw=0)
    assert found.sel(row=20) == pytest.approx(-5 - np.log(2 * np.pi))


@pytest.fixture(scope="module")
def nested():
    with pm.Model() as model:
        pm.Uniform("inner", 0, pm.LogNormal("top", 4, 1))
    return model


def start_of(model, values):
    with open_model(model, (), None) as reader:
        rows, _ = reader.starts(np.random.default_rng(0), None, values)
        outputs = reader.problem(8, False).target.outputs
        return {n: float(x) for n, x in outputs.call(outputs.data, rows[0]).items()}


@pytest.mark.parametrize("inner", [1.0, 99.0])
def test_start_values_are_inverted_in_the_models_order(nested, inner):
    values = {"inner": inner, "top": 100.0}
    assert start_of(nested, values) == pytest.approx(values)


def test_a_start_value_needs_no_value_for_its_bound(nested):
    assert start_of(nested, {"inner": 100.0})["inner"] == pytest.approx(100)


def test_pymcs_own_points_are_start_values(nested):
    point = nested.initial_point() | {"top_log__": np.log(8.0)}
    assert start_of(nested, point) == pytest.approx({"top": 8, "inner": 4})
    both = point | {"top": 6.0}  # as from `find_MAP`, and then edited
    assert start_of(nested, both) == pytest.approx({"top": 6, "inner": 3})


def test_in_float32_the_advice_is_pytensors_setting():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal("x", 1e6, 0.05)
        _, warning = with_warning(sample, 0, model)
    assert "floatX" in warning and "jax_enable_x64" not in warning


def test_a_bambi_without_the_internals_that_we_use_is_named(monkeypatch):
    model = bmb.Model("y ~ x", pd.DataFrame({"x": X, "y": Y}))
    model.build()
    monkeypatch.delattr(type(model.backend), "distributional_components")
    with pytest.raises(RuntimeError, match=r'bambi \d.* not supported.*install "bambi'):
        sample(0, model)


def test_whatever_labels_pymc_can_save_are_saved(tmp_path):
    coords = {
        "mixed": [1, "rest"],
        "flags": [True, 2],
        "days": pd.date_range("2020", periods=2),
        "kinds": pd.Categorical(["a", "b"]),
    }
    with pm.Model(coords=coords) as model:
        pm.Normal("x", dims=[*coords])
    result_of(model).to_netcdf(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc", group="posterior") as saved:
        assert saved.mixed.values.tolist() == ["1", "rest"]
        np.testing.assert_array_equal(saved.days, coords["days"])


def clipped(mean, size):
    return pm.math.maximum(pm.Normal.dist(mean, size=size), 0)


POINT_MASSES = {
    "censored": lambda: pm.Censored("x", pm.Normal.dist(), 0, None),
    "hurdle": lambda: pm.HurdleGamma("x", psi=0.5, alpha=2, beta=1),
    "spike": lambda: pm.Mixture(
        "x", [0.5, 0.5], [pm.Censored.dist(pm.Normal.dist(), 0, 1), pm.Normal.dist()]
    ),
    "by hand": lambda: pm.CustomDist("x", 1.0, dist=clipped),
}


@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.parametrize("kind", POINT_MASSES)
def test_a_latent_point_mass_is_refused(kind):
    with pm.Model() as model:
        POINT_MASSES[kind]()
    with pytest.raises(ValueError, match=r"'x' is not observed.*point mass"):
        from_model(model)


def test_clipped_parameters_and_truncated_priors_are_no_point_mass():
    with pm.Model() as model:
        mean = pm.math.clip(pm.Truncated("a", pm.Gamma.dist(2, 1), upper=3), 0, 1)
        pm.Truncated("b", pm.StudentT.dist(3, mu=mean), lower=0)
        pm.Censored("y", pm.Normal.dist(mean), 0, None, observed=[0.0, 1.0])
    assert set(from_model(model).initial_position) == {"a", "b"}


def test_sparse_data_can_be_saved(tmp_path):
    design = sparse.csr_matrix(np.eye(3, 2))
    with pm.Model() as model:
        mean = pytensor.sparse.dot(pm.Data("design", design), pm.Normal("b", shape=2))
        pm.Normal("y", mean, observed=np.ones(3))
    result_of(model).to_netcdf(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc", group="constant_data") as saved:
        np.testing.assert_array_equal(saved.design, np.eye(3, 2))
