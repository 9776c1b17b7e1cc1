"""Prior and posterior predictive groups."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from blackjax_asvgd import _arviz, _checks
from blackjax_asvgd._engine.program import own_context
from blackjax_asvgd._numpyro.predictive import Fitted, Simulation, simulate
from blackjax_asvgd._problem import AxisNames, find_name


@own_context()
def add_prior_predictive(
    rng_key: Array | int,
    idata: _arviz.Result,
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    num_draws: int = 1000,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> _arviz.Result:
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
    _checks.check_count("num_draws", num_draws)
    groups = {} if idata is None else _arviz.groups_of(idata)
    rng = np.random.default_rng(_checks.seed_words(rng_key))
    simulation = simulate(
        rng, model, model_args, model_kwargs, _fitted(groups, {}), num_draws
    )
    dataset = partial(_dataset, simulation, (1, num_draws), groups, dims, coords)
    prior = dataset(simulation.values.keys() - simulation.observed)
    predictive = dataset(simulation.observed)
    return _arviz.build({**groups, "prior": prior, "prior_predictive": predictive})


@own_context()
def add_posterior_predictive(
    rng_key: Array | int,
    idata: _arviz.Result,
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> _arviz.Result:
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
    groups = _arviz.groups_of(idata)
    posterior = groups["posterior"]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    rng = np.random.default_rng(_checks.seed_words(rng_key))
    fitted = _fitted(groups, _arviz.pooled_draws(idata))
    simulation = simulate(
        rng, model, model_args, model_kwargs, fitted, shape[0] * shape[1]
    )
    for note in simulation.notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    data = _dataset(simulation, shape, groups, dims, coords, simulation.values.keys())
    labels = {dim: posterior[dim] for dim in _arviz.DRAW_DIMS if dim in data.dims}
    return _arviz.build({**groups, "posterior_predictive": data.assign_coords(labels)})


def _fitted(groups: dict[str, xr.Dataset], draws: dict[str, np.ndarray]) -> Fitted:
    observed = groups.get("observed_data", xr.Dataset())
    return Fitted(
        draws,
        observed={str(name): variable.values for name, variable in observed.items()},
        unmasked={
            str(name): observed[f"{name}_unmasked"].values
            for name in observed
            if f"{name}_unmasked" in observed.dims
        },
    )


def _dataset(
    simulation: Simulation,
    shape: tuple[int, int],
    groups: dict[str, xr.Dataset],
    dims: Mapping[str, Sequence[str]] | None,
    coords: Mapping[str, Any] | None,
    names: Collection[str],
) -> xr.Dataset:
    """The sites ``names``. One that is masked as in the fit is split likewise."""
    values = {name: simulation.values[name] for name in names}
    shapes = {name: value.shape[1:] for name, value in values.items()}
    labels = _labels(simulation.axis_names, shapes, groups, dims or {}, coords or {})
    labels.check(shapes)
    selections = {}
    for name in simulation.masks.keys() & names:
        mask, rest = simulation.masks[name], f"{name}_masked"
        selections[name] = _arviz.Selection.unmasked(name, mask)
        selections[rest] = _arviz.Selection(f"{rest}_entry", ~mask)
        values[name], values[rest] = values[name][:, mask], values[name][:, ~mask]
        labels.axis_names[rest] = [*labels.dims_of(name)]
    values = {name: v.reshape(shape + v.shape[1:]) for name, v in values.items()}
    return labels.dataset(values, selections=selections)


def _labels(
    axis_names: AxisNames,
    shapes: dict[str, tuple[int, ...]],
    groups: dict[str, xr.Dataset],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
) -> _arviz.Labels:
    """Dimensions keep the fit's names, and its labels if the length is the same."""
    variables = {
        str(name): variable
        for group in ("posterior", "observed_data")
        for name, variable in groups.get(group, {}).items()
    }
    old_dims, old_coords = {}, {}
    for old_name, variable in variables.items():
        name = find_name(old_name, shapes)
        own = [str(dim) for dim in variable.dims if dim not in _arviz.DRAW_DIMS]
        is_whole = f"{old_name}_unmasked" not in own
        if name in shapes and len(own) == len(shapes[name]) and is_whole:
            old_dims[name] = own
            for dim, size in zip(own, shapes[name], strict=True):
                if variable.sizes[dim] == size:
                    old_coords[dim] = variable[dim].values
    return _arviz.Labels(
        dict(axis_names),
        old_dims | {find_name(name, shapes): own for name, own in dims.items()},
        old_coords | {find_name(dim, old_coords): own for dim, own in coords.items()},
        with_dots=any(find_name(name, variables) != name for name in shapes),
    )
