"""Cross-validation by refits agrees with exact answers."""

import io
import sys

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_moments, draws, elpd_of, needs_arviz_1, sample
from models import (
    EFFECTS,
    ERRORS,
    OUTLYING,
    X,
    exact_line_elpd,
    exact_schools_elpd,
    line,
    schools,
)
from numpyro.contrib.control_flow import scan
from scipy import stats

from blackjax_asvgd import ConvergenceWarning, refit_wrapper
from blackjax_asvgd._devices import compiler
from blackjax_asvgd._recipe import bridged, plain_mean

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Estimated shape", "ignore:reloo is an exper"),
]
ROWS = np.arange(len(X))


def wrapped(model, *args, **options):
    return refit_wrapper(1, sample(0, model, args, **options), model, args)


def refit(wrapper, idx):
    return wrapper.sample(wrapper.sel_observations(idx)[0])


@pytest.fixture(scope="module")
def regression(tmp_path_factory):
    """From a file."""
    path = tmp_path_factory.mktemp("refit") / "fit.nc"
    sample(0, line, (X, OUTLYING), coords={"row": 100 + ROWS}).to_netcdf(path)
    idata = az.from_netcdf(str(path))
    return idata, refit_wrapper(1, idata, line, (X, OUTLYING))


def test_reloo_is_exact_at_an_outlier(regression):
    idata, wrapper = regression
    exact = exact_line_elpd(X, OUTLYING, ROWS).sum()
    assert abs(elpd_of(az.loo(idata)) - exact) > 1
    assert elpd_of(az.reloo(wrapper)) == pytest.approx(exact, abs=0.3)


@needs_arviz_1
def test_folds_are_exact_and_compile_nothing(regression, monkeypatch):
    idata, wrapper = regression
    refit(wrapper, 0)
    monkeypatch.setattr(compiler, "_compile", None)
    found = az.loo_kfold(idata, wrapper, folds=ROWS % 4)
    assert found.elpd == pytest.approx(
        exact_line_elpd(X, OUTLYING, ROWS % 4).sum(), abs=0.3
    )


def test_each_school_has_its_exact_elpd_in_the_fits_own_coordinates():
    wrapper = wrapped(schools, EFFECTS, ERRORS, True)
    fits = [refit(wrapper, school) for school in range(8)]
    found = [fit["held_out"]["elpd"].item() for fit in fits]
    np.testing.assert_allclose(found, exact_schools_elpd(), atol=0.05)
    assert {fit.posterior.attrs["warm_start"] for fit in fits} == {"walkers"}
    assert all("theta" in fit.posterior.attrs["reparameterized"] for fit in fits)


def test_a_group_without_its_rows_gets_new_coordinates_and_its_prior():
    group = np.repeat(np.arange(6), 30)
    y = np.random.default_rng(0).normal(np.linspace(-2, 2, 6)[group], 1)

    def model():
        tau = numpyro.sample("tau", dist.LogNormal(0, 0.5))
        level = numpyro.sample("level", dist.Normal(jnp.zeros(6), tau))
        numpyro.sample("y", dist.Normal(level[group], 1), obs=y)

    fit = refit(wrapped(model), np.flatnonzero(group == 3))
    assert fit.posterior.attrs["warm_start"] == "particles"
    assert_moments(draws(fit, "level")[:, 3] / draws(fit, "tau"), 0, 1)


def test_masked_rows_and_a_scan_keep_their_places():
    y, is_seen = np.array([0.0, 50, 1, 2, 9]), np.array([1, 0, 1, 1, 1], bool)

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 100))

        def step(_, row):
            with numpyro.handlers.mask(mask=row[1]):
                return None, numpyro.sample("y", dist.Normal(mean, 1), obs=row[0])

        scan(step, None, (jnp.array(y), jnp.array(is_seen)))

    fit = refit(wrapped(model), 3)
    assert_moments(draws(fit, "mean"), 1, 3**-0.5)
    exact = stats.norm.logpdf(9, 1, (4 / 3) ** 0.5)
    assert fit["held_out"]["elpd"].item() == pytest.approx(exact, abs=0.3)


def test_a_state_that_rows_share_is_summed_out_given_the_kept_ones_alone():
    y = np.array([0.5, 2.0, 2.0])

    def model():
        numpyro.sample("idle", dist.Normal())
        state = numpyro.sample("state", dist.Bernoulli(0.5))
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(2.0 * state), obs=y)

    given_the_first = stats.norm.pdf(0.5, [0, 2]) / stats.norm.pdf(0.5, [0, 2]).sum()
    exact = np.log(given_the_first @ stats.norm.pdf(2, [0, 2]))
    np.testing.assert_allclose(
        refit(wrapped(model), [1, 2])["held_out"]["elpd"], exact, 1e-4
    )


def test_a_doubtful_refit_names_its_rows():
    def model():
        flat = dist.ImproperUniform(dist.constraints.real, (), (2,))
        a, b = numpyro.sample("pair", flat)
        with numpyro.plate("row", 2):
            numpyro.sample("y", dist.Normal(jnp.array([a + b, a - b])), obs=np.zeros(2))

    wrapper = wrapped(model, coords={"row": ["sum", "gap"]})
    with pytest.warns(ConvergenceWarning) as caught:
        refit(wrapper, 1)
    assert "The refit without y[gap] is d" in str(caught[0].message)


def test_other_data_and_other_models_are_refused(regression):
    idata, _ = regression

    changed = OUTLYING + 0.1 * (ROWS == 3)
    for args in ((X, changed), (X[::-1], OUTLYING[::-1]), (X[1:], OUTLYING[1:])):
        with pytest.raises(ValueError, match="another model or other data"):
            refit_wrapper(0, idata, line, args)
    with pytest.raises(ValueError, match="no draws of the latent site 'mu'"):
        refit_wrapper(0, idata, schools, (EFFECTS, ERRORS))
    with pytest.raises(ValueError, match=r"`var_name` is 'z'.*\['y'\]"):
        refit_wrapper(0, idata, line, (X, OUTLYING), var_name="z")


def test_a_terminal_gets_a_progress_bar(regression, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    monkeypatch.setattr(screen, "isatty", lambda: True, raising=False)
    refit(regression[1], 0)
    assert "refit" in screen.getvalue() and "sampling" in screen.getvalue()


@pytest.mark.parametrize("shift", [3, 6, 12])
def test_bridges_reach_a_row_that_moves_the_posterior_far(shift):
    rng = np.random.default_rng(0)

    def at(weight):
        return shift * rng.normal(weight * shift, 1, 1024)

    assert plain_mean(at(0)).error > 0.1
    assert bridged(at(0), at).log == pytest.approx(shift**2 / 2, abs=0.25)
