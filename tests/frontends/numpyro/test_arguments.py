"""Arguments reach the model untouched, and are converted only where JAX needs it."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import assert_moments, draws, sample
from numpyro.contrib.control_flow import scan
from scipy import sparse

from blackjax_asvgd._frontends.numpyro.reader import ModelReader

DAYS = np.linspace(0, 60, 40)
MILLISECONDS = 1_700_000_000_000 + (DAYS * 86_400_000).astype(np.int64)
W = np.array([1.0, 2.0, 4.0, 9.0])
Y = np.array([0.5, -1.0, 2.0, 3.0])
STANDARD = (W - W.mean()) / W.std(ddof=1)


def slope_model(predictor):
    def model(x, y):
        b = numpyro.sample("b", dist.Normal())
        numpyro.sample("y", dist.Normal(predictor(b, x), 1), obs=y)

    return model


def logdensity(model, *args):
    """At 0.5 in every coordinate."""
    density = ModelReader(model, args, {}).density
    row = np.full(density.shapes[1].shape, 0.5, np.float32)
    return float(jax.jit(density.call)(density.data, row)[0])


def expected(x, y=Y):
    return (
        -np.sum((y - 0.5 * x) ** 2) / 2 - 0.125 - (len(y) + 1) * np.log(2 * np.pi) / 2
    )


@pytest.mark.parametrize(
    ("times", "unit"),
    [(MILLISECONDS, 86_400_000), (1.7e9 + DAYS, 1)],
    ids=["int64 milliseconds", "float64 seconds"],
)
def test_arithmetic_on_unix_times_keeps_its_64_bits(times, unit):
    model = slope_model(lambda b, t: b * ((t - t[0]) / unit))
    precision = 1 + DAYS @ DAYS
    b = draws(sample(0, model, (times, 0.05 * DAYS)), "b")
    assert_moments(b, 0.05 * (precision - 1) / precision, precision**-0.5, 0.03)


def test_the_model_gets_the_very_objects():
    given, seen = (W, pd.Series(W), pd.DataFrame({"w": W}), {"a": [1, W]}), []

    def model(*args):
        seen.append(args)
        numpyro.sample("b", dist.Normal())

    ModelReader(model, given, {}).problem(8, None)
    assert seen and all(
        a is b for args in seen for a, b in zip(args, given, strict=True)
    )


def add_in_place(b, w):
    w += (b - 1) * w
    return w


def rows():
    return jnp.arange(4)


USES = {
    "product": lambda b, w: b * w,
    "reflected": lambda b, w: w * b,
    "quotient": lambda b, w: w / (1 / b),
    "in place": add_in_place,
    "asarray": lambda b, w: b * jnp.asarray(w),
    "ufunc": lambda b, w: b * jnp.log(jnp.exp(w)),
    "jitted": lambda b, w: jax.jit(jnp.multiply)(b, w),
    "where": lambda b, w: jnp.where(w > b, b * w, w * b),
    "stack": lambda b, w: jnp.stack([w, w]).mean(axis=0) * b,
    "new axis": lambda b, w: (w[:, None] * b)[:, 0],
    "reshape": lambda b, w: w.reshape(4, 1).dot(b[None]),
    "traced index": lambda b, w: b * w[rows()],
    "take": lambda b, w: b * w.take(rows()),
    "scan": lambda b, w: jax.lax.scan(lambda c, x: (c, b * x), 0, w)[1],
    "masked": lambda b, w: b * (w + 0 * w[w < 0].std()),
    "last": lambda b, w: b * (w + 0 * w[-1]),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("kind", [np.array, pd.Series])
def test_data_keeps_its_own_meaning_until_it_meets_jax(kind, use):
    model = slope_model(lambda b, w: USES[use](b, (w - w.mean()) / w.std()))
    standard = STANDARD if kind is pd.Series else (W - W.mean()) / W.std()
    assert logdensity(model, kind(W), kind(Y)) == pytest.approx(expected(standard))


def test_a_series_is_standardised_as_pandas_does_it():
    model = slope_model(lambda b, w: b * ((w - w.mean()) / w.std()))
    b = draws(sample(0, model, (pd.Series(W), pd.Series(Y))), "b")
    assert_moments(b, STANDARD @ Y / 4, 0.5, 0.02)


@pytest.mark.parametrize(
    "use",
    [
        lambda b, f: f @ jnp.array([b, 0]),
        lambda b, f: f.dot(jnp.array([b, 0])),
        lambda b, f: jnp.dot(f, jnp.array([b, 0])),
        lambda b, f: (f * b)[:, 0],
        lambda b, f: b * f[:, 0],
        lambda b, f: b * f.w,
        lambda b, f: b * f[["w", "code"]].sum(axis=1) - b * f["code"],
        lambda b, f: (b * jnp.asarray(W))[f.code],
        lambda b, f: (b * jnp.asarray(W))[(f.w - f.w.min()).rank().astype(int) - 1],
        lambda b, f: b * np.exp(np.log(f.w)) * f.w[9],
    ],
)
def test_a_data_frame_serves_as_a_table_and_as_a_matrix(use):
    frame = pd.DataFrame({"w": W, "code": np.arange(4)}, index=[9, 7, 5, 3])
    assert logdensity(slope_model(use), frame, Y) == pytest.approx(expected(W))


@pytest.mark.parametrize(
    "make",
    [
        lambda b, w: dist.Normal(b, w),
        lambda b, w: dist.StudentT(w, b, w),
        lambda b, w: dist.Poisson(b * w),
        lambda b, w: dist.Gamma(w, b),
        lambda b, w: dist.LogNormal(b),
        lambda b, w: dist.Binomial(w.astype(int) + 3, logits=b),
        lambda b, w: dist.Categorical(logits=b * jnp.arange(4)),
        lambda b, w: dist.NegativeBinomial2(w, b),
        lambda b, w: dist.Normal(b).mask(w > 1),
    ],
)
def test_series_serve_as_parameters_and_observations(make):
    def model(w, y):
        b = numpyro.sample("b", dist.Normal())
        with numpyro.plate("row", 4):
            numpyro.sample("y", make(b, w), obs=y)

    y = np.array([1, 2, 3, 1])
    found = logdensity(model, pd.Series(W), pd.Series(y))
    assert found == pytest.approx(logdensity(model, jnp.asarray(W), jnp.asarray(y)))


def test_numpy_data_has_at_and_a_series_can_be_scanned():
    def model(w, y):
        b = numpyro.sample("b", dist.Normal())

        def step(_, row):
            return None, numpyro.sample("y", dist.Normal(row[0]), obs=row[1])

        scan(step, None, (w.at[:].multiply(b), y))

    assert logdensity(model, W, pd.Series(Y)) == pytest.approx(expected(W))


def subsampled(t, y):
    b = numpyro.sample("b", dist.Normal())
    with numpyro.plate("row", len(y), subsample_size=2) as batch:
        numpyro.sample("y", dist.Normal(b * t[batch]), obs=y[batch])


def test_a_plates_rows_are_positions_but_other_indices_are_not_guessed():
    w = pd.Series(W, index=[1, 2, 3, 4])
    assert logdensity(subsampled, w, Y) == pytest.approx(expected(W))
    with pytest.raises(ValueError, match=r"labels are \[1, 2, 3\].*to_numpy"):
        logdensity(slope_model(USES["traced index"]), w, Y)


@pytest.mark.parametrize("times", [MILLISECONDS, 1.7e9 + DAYS])
def test_a_conversion_that_would_change_the_data_is_refused(times):
    with pytest.raises(ValueError, match=r"32 bits cannot hold.*jax_enable_x64"):
        logdensity(subsampled, times, DAYS)

    def shifted(t, y):
        subsampled((t - t[0]) / (t[-1] - t[0]), y)

    assert logdensity(shifted, times, DAYS) == pytest.approx(expected(DAYS / 60, DAYS))


def test_data_that_the_model_itself_lets_jax_spoil_gets_a_warning():
    model = slope_model(lambda b, t: b * t * 1e-12)
    (note,) = ModelReader(model, (MILLISECONDS, DAYS), {}).problem(8, None).notes
    assert "int64 data" in note and "may be wrong" in note


@pytest.mark.parametrize(
    "kind", [np.array, pd.Series, lambda w: pd.DataFrame({"w": w})]
)
def test_a_model_that_changes_its_data_in_place_does_so_once_and_on_a_copy(kind):
    def double(b, w):
        w *= 2
        return b * np.ravel(w)

    w = kind(W.copy())
    assert logdensity(slope_model(double), w, Y) == pytest.approx(expected(2 * W))
    np.testing.assert_array_equal(np.ravel(w), W)


def test_what_cannot_be_traced_says_what_to_do():
    with pytest.raises(TypeError, match=r"jnp\.asarray"):
        logdensity(slope_model(lambda b, _: b * W[rows()]), None, Y)
    with pytest.raises(ValueError, match="numeric columns only"):
        logdensity(
            slope_model(lambda b, f: f * b), pd.DataFrame({"a": list("abcd")}), Y
        )


COLUMNS = {
    "polars": pl.Series,
    "xarray": lambda w: xr.DataArray(w, dims="row", coords={"row": [9, 7, 5, 3]}),
    "index": pd.Index,
    "nullable": lambda w: pd.Series(w, dtype="Float64"),
    "objects": lambda w: w.astype(object),
}


@pytest.mark.parametrize("use", [use for use in USES if use != "masked"])
@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_of_any_library_is_as_an_array(kind, use):
    w, y = map(COLUMNS[kind], (W, Y))
    assert logdensity(slope_model(USES[use]), w, y) == pytest.approx(expected(W))


def test_a_polars_column_is_standardised_as_polars_does_it():
    model = slope_model(lambda b, w: b * ((w - w.mean()) / w.std()))
    assert logdensity(model, pl.Series(W), Y) == pytest.approx(expected(STANDARD))


MATRIX = np.column_stack([W - [1, 0, 0, 1], [1, 0, 0, 1]])
DUMMIES = pd.DataFrame({"w": MATRIX[:, 0], "flag": MATRIX[:, 1] > 0})
TABLES = {
    "dummies": DUMMIES,
    "their values": DUMMIES.to_numpy(),
    "polars": pl.DataFrame(DUMMIES.to_dict("list")),
    "xarray": xr.DataArray(MATRIX, dims=("row", "term")),
    "sparse array": sparse.csr_array(MATRIX),
    "sparse matrix": sparse.csc_matrix(MATRIX),
}


@pytest.mark.parametrize("product", [operator.matmul, jnp.dot, lambda x, v: x.dot(v)])
@pytest.mark.parametrize("kind", TABLES)
def test_a_table_of_any_library_is_as_a_matrix(kind, product):
    model = slope_model(lambda b, x: product(x, jnp.array([b, b])))
    assert logdensity(model, TABLES[kind], Y) == pytest.approx(expected(W))


def test_a_sparse_design_is_sampled_without_being_filled_in():
    x = sparse.csr_array((W, (np.arange(4), np.arange(4))), (4, 10**5))
    model = slope_model(lambda b, x: x @ jnp.full(10**5, b))
    assert max(a.size for a in ModelReader(model, (x, Y), {}).density.data) < 10**5
    model = slope_model(lambda b, x: x @ jnp.array([b, b]))
    idata = sample(0, model, (TABLES["sparse array"], Y))
    assert_moments(draws(idata, "b"), W @ Y / (1 + W @ W), (1 + W @ W) ** -0.5, 0.02)
    np.testing.assert_array_equal(idata.constant_data.x, MATRIX)


@pytest.mark.parametrize("kind", [xr.Dataset, pl.DataFrame])
def test_columns_by_name_reach_the_model_and_the_constant_data(kind):
    table = kind({"w": COLUMNS["xarray"](W) if kind is xr.Dataset else W})
    model = slope_model(lambda b, table: b * table["w"])
    assert logdensity(model, table, Y) == pytest.approx(expected(W))
    constants = ModelReader(model, (table, Y), {}).problem(8, None).constants
    np.testing.assert_array_equal(constants["x.w"], W)


@pytest.mark.parametrize("kind", [xr.DataArray, lambda w: sparse.csr_array(w[None])])
def test_other_libraries_data_is_put_back_too(kind):
    def double(b, w):
        w *= 2
        return b * np.ravel(w.toarray() if hasattr(w, "toarray") else w)

    w = kind(W.copy())
    assert logdensity(slope_model(double), w, Y) == pytest.approx(expected(2 * W))
    np.testing.assert_array_equal(w.sum(), W.sum())


def test_constants_whose_names_clash_are_both_kept():
    given = {"a": {"b": W}, "a.b": 2 * W}
    problem = ModelReader(slope_model(lambda b, _: b), (given, Y), {}).problem(8, None)
    np.testing.assert_array_equal([*problem.constants.values()], [W, 2 * W])
