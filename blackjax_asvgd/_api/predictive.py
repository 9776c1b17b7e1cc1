"""Prior and posterior predictive groups."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from blackjax_asvgd._basics import check_count, seed_words
from blackjax_asvgd._devices import own_context
from blackjax_asvgd._frontends import simulate
from blackjax_asvgd._result import (
    DRAW_DIMS,
    Result,
    build,
    fitted_from,
    groups_of,
    pooled_draws,
    predictive_group,
)


@own_context()
def add_prior_predictive(
    rng_key: Array | int,
    idata: Result,
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    num_draws: int = 1000,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Result:
    """A copy of ``idata`` with the groups ``prior`` and ``prior_predictive``.

    Parameters
    ----------
    rng_key, model, model_args, model_kwargs, dims, coords
        As for :func:`sample`. Every observed site gets a replicate. Later sites see
        the data that it was passed, or the replicate if that is None.
    idata
        A result of :func:`sample`, or None to look at the prior before any fit.
    num_draws
        The number of draws, in one chain.
    """
    check_count("num_draws", num_draws)
    groups = {} if idata is None else groups_of(idata)
    rng = np.random.default_rng(seed_words(rng_key))
    simulation = simulate(
        rng, model, model_args, model_kwargs, fitted_from(groups, {}), num_draws
    )
    dataset = partial(
        predictive_group, simulation, (1, num_draws), groups, dims, coords
    )
    prior = dataset(simulation.values.keys() - simulation.observed)
    predictive = dataset(simulation.observed)
    return build({**groups, "prior": prior, "prior_predictive": predictive})


@own_context()
def add_posterior_predictive(
    rng_key: Array | int,
    idata: Result,
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Result:
    """A copy of ``idata`` with the group ``posterior_predictive``.

    Only latent sites are taken from the posterior. Deterministic sites are computed
    again from these arguments, which may hold new data of another length.

    Parameters
    ----------
    rng_key, model, model_args, model_kwargs, dims, coords
        As for :func:`sample`. Every observed site gets a replicate. Later sites see
        the data that it was passed, or the replicate if that is None.
    idata
        A result of :func:`sample`. An earlier predictive group is replaced.
    """
    groups = groups_of(idata)
    posterior = groups["posterior"]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    rng = np.random.default_rng(seed_words(rng_key))
    fitted = fitted_from(groups, pooled_draws(idata))
    simulation = simulate(
        rng, model, model_args, model_kwargs, fitted, shape[0] * shape[1]
    )
    for note in simulation.notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    data = predictive_group(
        simulation, shape, groups, dims, coords, simulation.values.keys()
    )
    labels = {dim: posterior[dim] for dim in DRAW_DIMS if dim in data.dims}
    return build({**groups, "posterior_predictive": data.assign_coords(labels)})
