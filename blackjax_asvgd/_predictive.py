"""Prior and posterior predictive groups."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from blackjax_asvgd import _arviz, _checks
from blackjax_asvgd._numpyro.predictive import Simulation, simulate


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
        As for :func:`sample`. Observed sites are simulated, whether given or None.
    idata
        A result of :func:`sample`, or None to look at the prior before any fit.
    num_draws
        The number of draws, in one chain.
    """
    _checks.check_count("num_draws", num_draws)
    groups = {} if idata is None else _arviz.groups_of(idata)
    rng = np.random.default_rng(_checks.seed_words(rng_key))
    simulation = simulate(rng, model, model_args, model_kwargs, {}, num_draws)
    data = _dataset(simulation, (1, num_draws), groups, dims, coords)
    observed = {*simulation.observed, *groups.get("observed_data", ())}
    groups["prior"] = data[[name for name in data if name not in observed]]
    groups["prior_predictive"] = data[[name for name in data if name in observed]]
    return _arviz.build(groups)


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
        As for :func:`sample`. Observed sites are simulated, whether given or None.
    idata
        A result of :func:`sample`. An earlier predictive group is replaced.
    """
    groups = _arviz.groups_of(idata)
    posterior = groups["posterior"]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    rng = np.random.default_rng(_checks.seed_words(rng_key))
    draws = _arviz.pooled_draws(idata)
    simulation = simulate(
        rng, model, model_args, model_kwargs, draws, shape[0] * shape[1]
    )
    data = _dataset(simulation, shape, groups, dims, coords)
    labels = {dim: posterior[dim] for dim in _arviz.DRAW_DIMS if dim in data.dims}
    return _arviz.build({**groups, "posterior_predictive": data.assign_coords(labels)})


def _dataset(
    simulation: Simulation,
    shape: tuple[int, int],
    groups: dict[str, xr.Dataset],
    dims: Mapping[str, Sequence[str]] | None,
    coords: Mapping[str, Any] | None,
) -> xr.Dataset:
    """Dimensions keep the fit's names, and its labels if the length is the same."""
    shapes = {name: value.shape[1:] for name, value in simulation.values.items()}
    old_dims, old_coords = {}, {}
    for group in ("posterior", "observed_data"):
        for name, variable in groups.get(group, {}).items():
            own = [str(dim) for dim in variable.dims if dim not in _arviz.DRAW_DIMS]
            if (
                name in shapes
                and len(own) == len(shapes[name])
                and f"{name}_unmasked" not in own
            ):
                old_dims[name] = own
                for dim, size in zip(own, shapes[name], strict=True):
                    if variable.sizes[dim] == size:
                        old_coords[dim] = variable[dim].values
    labels = _arviz.Labels(
        simulation.axis_names,
        {**old_dims, **(dims or {})},
        {**old_coords, **(coords or {})},
    )
    labels.check(shapes)
    return labels.dataset(
        {
            name: value.reshape(shape + shapes[name])
            for name, value in simulation.values.items()
        }
    )
