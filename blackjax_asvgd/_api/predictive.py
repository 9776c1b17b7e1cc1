"""Prior and posterior predictive groups."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from blackjax_asvgd._basics import check_count, seed_words
from blackjax_asvgd._devices import own_context
from blackjax_asvgd._frontends import is_built_on_pymc, simulate
from blackjax_asvgd._result import (
    DRAW_DIMS,
    Result,
    build,
    constant_dataset,
    fitted_from,
    groups_of,
    inherited_labels,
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
    _refuse_pymc(model, "prior")
    check_count("num_draws", num_draws)
    groups = {} if idata is None else groups_of(idata)
    rng = np.random.default_rng(seed_words(rng_key))
    simulation = simulate(
        rng, model, model_args, model_kwargs, fitted_from(groups, {}), num_draws
    )
    labels = inherited_labels(simulation, groups, dims or {}, coords or {})
    dataset = partial(predictive_group, simulation, (1, num_draws), labels)
    prior = dataset(simulation.values.keys() - simulation.observed)
    predictive = dataset(simulation.observed)
    return build({**groups, "prior": prior, "prior_predictive": predictive}, idata)


@own_context()
def add_posterior_predictive(
    rng_key: Array | int,
    idata: Result,
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    predictions: bool = False,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Result:
    """A copy of ``idata`` with the group ``posterior_predictive`` or ``predictions``.

    Only latent sites are taken from the posterior. Deterministic sites are computed
    again from these arguments, which may hold new data of another length.

    Parameters
    ----------
    rng_key, model, model_args, model_kwargs, dims, coords
        As for :func:`sample`. Every observed site gets a replicate. Later sites see
        the data that it was passed, or the replicate if that is None.
    idata
        A result of :func:`sample`. An earlier group of that name is replaced.
    predictions
        True is for new data. It writes to ``predictions``, with the arguments in
        ``predictions_constant_data``. Only the dimensions of fitted latent sites keep
        the fit's labels. Label the new rows with ``coords``.
    """
    _refuse_pymc(model, "posterior")
    groups = groups_of(idata)
    posterior = groups["posterior"]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    rng = np.random.default_rng(seed_words(rng_key))
    fitted = fitted_from(groups, pooled_draws(idata))
    simulation = simulate(
        rng, model, model_args, model_kwargs, fitted, shape[0] * shape[1]
    )
    left_out = posterior.attrs.get("sites_left_out", "").split(", ")
    notes = [
        f"The site {name!r} was left out by `var_names`, so it is drawn from its "
        "prior. To use its posterior, store it too."
        for name in left_out
        if name in simulation.values
    ]
    for note in simulation.notes + notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    labels = inherited_labels(
        simulation, groups, dims or {}, coords or {}, has_new_rows=predictions
    )
    data = predictive_group(simulation, shape, labels, simulation.values.keys())
    data = data.assign_coords({d: posterior[d] for d in DRAW_DIMS if d in data.dims})
    if predictions:
        constants = constant_dataset(simulation.constants, labels)
        groups |= {"predictions": data, "predictions_constant_data": constants}
    else:
        groups["posterior_predictive"] = data
    return build(groups, idata)


def _refuse_pymc(model: Any, kind: str) -> None:
    if is_built_on_pymc(model):
        raise TypeError(
            f"`add_{kind}_predictive` is for NumPyro models. Use PyMC's own "
            f"`pm.sample_{kind}_predictive`, or the Bambi model's own `predict` or "
            "`prior_predictive`."
        )
