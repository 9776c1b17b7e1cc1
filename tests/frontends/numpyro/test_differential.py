"""Our reading of a model against NumPyro's own, on the same untouched arguments."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import log_likelihood
from numpyro.infer.util import initialize_model
from small_models import MODELS

from blackjax_asvgd import add_posterior_predictive
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.reader import ModelReader
from blackjax_asvgd._frontends.numpyro.sites import inspect
from blackjax_asvgd._result import containers
from blackjax_asvgd._result.groups import Groups, checked_labels

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning:funsor"),
]
KEY = jax.random.key(0)
QUICK = {"xla_backend_optimization_level": 0}


def test_there_are_many():
    assert len(MODELS) >= 40


def ours(model, args):
    """The result at two random points, and those points by site."""
    problem = ModelReader(model, args, {}).problem(2, None)
    groups = Groups(problem, checked_labels(problem, None, None), 2)
    density, rng = problem.target.density, np.random.default_rng(0)
    position = rng.normal(size=(1, 2, len(problem.target.centre))).astype(np.float32)
    lp, _ = jax.jit(jax.vmap(density.call, (None, 0)))(density.data, position[0])
    sites = groups.continuous_sites(position) | groups.discrete_sites(rng, position)
    datasets = {
        "posterior": groups.posterior(sites),
        "sample_stats": groups.sample_stats(position, np.asarray(lp)[None]),
        "observed_data": groups.observed_data(),
        "log_likelihood": groups.log_likelihood(position),
    }
    flat = FlatModel(inspect(lambda: model(*args)))
    return containers.build(datasets), jax.jit(jax.vmap(flat.unravel))(position[0])


def numpyros(model, args, points):
    def run(points):
        info = initialize_model(KEY, model, model_args=args)
        posterior = jax.vmap(info.postprocess_fn)(points)
        seeded = handlers.seed(model, 0)
        trace = info.model_trace.values()
        latent = {name: posterior[name] for name in points}
        if "reversed" in model.__name__:  # which NumPyro substitutes by iteration
            latent = {name: values[:, ::-1] for name, values in latent.items()}
        return {
            "lp": -jax.vmap(info.potential_fn)(points),
            "posterior": posterior,
            "terms": log_likelihood(seeded, latent, *args),
            "data": {s["name"]: s["value"] for s in trace if s.get("is_observed")},
        }

    return jax.device_get(jax.jit(run, compiler_options=QUICK)(points))


@pytest.mark.parametrize("name", MODELS)
def test_we_read_the_model_as_numpyro_does(name):
    model, args = MODELS[name]
    idata, points = ours(model, args)
    truth = numpyros(model, args, points)
    np.testing.assert_allclose(idata.sample_stats.lp[0], truth["lp"], rtol=1e-4)

    for site, expected in truth["posterior"].items():
        found = idata.posterior[site].values[0]
        assert found.shape == expected.shape
        shown = ~np.isnan(found) | (not site.endswith("_unobserved"))
        np.testing.assert_allclose(found[shown], expected[shown], 1e-4, 1e-6)

    predictive = add_posterior_predictive(0, idata, model, args).posterior_predictive
    holds_data = {site for site, value in truth["data"].items() if np.size(value)}
    assert set(idata.observed_data.data_vars) == holds_data - {"ignored"}
    for site, observed in idata.observed_data.data_vars.items():
        terms = truth["terms"][site]
        event_shape = observed.shape[idata.log_likelihood[site].ndim - 2 :]
        data = np.broadcast_to(truth["data"][site], terms.shape[1:] + event_shape)
        if f"{site}_unmasked" in observed.dims:
            kept = terms[0] != 0
            terms, data = terms[:, kept], data[kept]
        assert idata.log_likelihood[site].shape == (1, *terms.shape)
        assert predictive[site].shape == (1, 2, *data.shape)
        np.testing.assert_allclose(observed, data, rtol=1e-6)
        if name != "enumerated":  # where NumPyro's terms are given one draw of z
            np.testing.assert_allclose(idata.log_likelihood[site][0], terms, 1e-4, 1e-5)
