"""Where PyMC has a gradient, we have the same one."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_moments, draws, sample
from known_answers import moments
from scipy import special, stats

from blackjax_asvgd._frontends import open_model

pytestmark = pytest.mark.slow

REASON = "needs the extra `pymc`, and Python 3.12"
pm = pytest.importorskip("pymc", reason=REASON)
bmb = pytest.importorskip("bambi", reason=REASON)
LINE = np.linspace(-6, 8, 4000)


def no_exposure():
    exposure, counts = np.array([0, 1, 1, 1]), np.array([0, 0, 2, 5])
    pm.Poisson("y", pm.math.exp(pm.Normal("b")) * exposure, observed=counts)
    return LINE, 7 * LINE - 3 * np.exp(LINE) - LINE**2 / 2


def ordered_probit():
    x, edges = np.linspace(-7, 7, 200), np.array([-np.inf, -1, 1, np.inf])
    y = np.digitize(2 * x + np.random.default_rng(0).normal(size=200), edges[1:-1])
    eta = pm.Normal("b", 0, 5) * x
    pm.OrderedProbit("y", eta, edges[1:-1], observed=y, compute_p=False)
    b = np.linspace(1, 6, 1000)
    low, high = (special.ndtr(edges[y + n] - b[:, None] * x) for n in (0, 1))
    return b, np.log(high - low).sum(axis=1) - b**2 / 50


def censored_at_once():
    times = np.append(np.random.default_rng(0).weibull(6, 20), 0.001)
    bounds = np.append(np.full(20, np.inf), 0.001)
    weibull = pm.Weibull.dist(pm.math.exp(pm.Normal("b")), 1)
    pm.Censored("y", weibull, None, bounds, observed=times)
    b = np.linspace(0, 3, 2000)
    terms = stats.weibull_min.logpdf(times[:-1], np.exp(b)[:, None]).sum(axis=1)
    return b, terms - 0.001 ** np.exp(b) - b**2 / 2


def root_after_a_start():
    t = np.linspace(0, 5, 11)
    y, start = np.sqrt(np.maximum(t - 2.2, 0)), pm.Normal("b", 2, 1)
    mean = pm.math.switch(t > start, pm.math.sqrt(t - start), 0)
    pm.Normal("y", mean, 0.5, observed=y)
    gaps = y - np.sqrt(np.maximum(t - LINE[:, None], 0))
    return LINE, -2 * np.sum(gaps**2, axis=1) - (LINE - 2) ** 2 / 2


@pytest.mark.parametrize(
    "build", [no_exposure, ordered_probit, censored_at_once, root_after_a_start]
)
def test_a_branch_that_is_not_taken_has_no_part_in_the_gradient(
    build, careful_compiling
):
    with pm.Model() as model:
        answer = moments(*build())
    assert_moments(draws(sample(0, model), "b"), *answer, 0.05)


@pytest.mark.parametrize(
    ("family", "response"),
    [
        ("hurdle_negativebinomial", "count"),
        ("negativebinomial", "truncated(count, 0, 9)"),
        ("beta", "censored(share, status)"),
        ("t", "censored(share, status)"),
    ],
)
def test_families_that_need_the_incomplete_beta_function(family, response):
    table = pd.DataFrame({"count": [0, 1, 4], "share": [0.05, 0.5, 0.9]})
    table = table.assign(
        status=pd.Categorical(["left", "none", "right"]), x=[-1, 0.3, 1]
    )
    model = bmb.Model(f"{response} ~ x", table, family=family)
    with open_model(model, (), None) as reader:
        inner = model.backend.model
        point = {name: x + 0.3 for name, x in inner.initial_point().items()}
        row = np.array([point[value.name] for value in inner.value_vars])
        _, gradient = jax.jit(reader.density.call)(reader.density.data, row)
    np.testing.assert_allclose(gradient, inner.compile_dlogp()(point), 1e-6)
