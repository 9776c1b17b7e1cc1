"""The groups of a result that come from simulating the model."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import zip_longest
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd._basics import dotted, find_name
from blackjax_asvgd._frontends import AxisNames, Fitted, Simulation
from blackjax_asvgd._result.containers import DRAW_DIMS
from blackjax_asvgd._result.labels import Labels, Selection


def fitted_from(groups: dict[str, xr.Dataset], draws: dict[str, np.ndarray]) -> Fitted:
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


def predictive_group(
    simulation: Simulation,
    shape: tuple[int, int],
    labels: Labels,
    names: Collection[str],
) -> xr.Dataset:
    """The sites ``names``. One that is masked as in the fit is split likewise."""
    values = {name: simulation.values[name] for name in names}
    labels = replace(labels, axis_names=dict(labels.axis_names))
    labels.check({name: value.shape[1:] for name, value in values.items()})
    selections = {}
    for name in simulation.masks.keys() & names:
        mask, rest = simulation.masks[name], f"{name}_masked"
        selections[name] = Selection.unmasked(name, mask)
        selections[rest] = Selection(f"{rest}_entry", ~mask)
        values[name], values[rest] = values[name][:, mask], values[name][:, ~mask]
        labels.axis_names[rest] = [*labels.dims_of(name)]
    values = {name: v.reshape(shape + v.shape[1:]) for name, v in values.items()}
    return labels.dataset(values, selections=selections)


def like_the_posterior(
    values: Mapping[str, np.ndarray], axis_names: AxisNames, posterior: xr.Dataset
) -> xr.Dataset:
    """For pooled draws. An axis without a name gets the one that it has there."""
    names: AxisNames = {}
    stored = [*map(str, posterior)]
    for name, value in values.items():
        own = posterior.get(find_name(name, stored), xr.DataArray())
        known = [str(dim) for dim in own.dims if dim not in DRAW_DIMS]
        pairs = zip_longest(axis_names.get(name, []), known, value.shape[1:])
        names[name] = [given or old for given, old, size in pairs if size is not None]
    coords = {str(dim): posterior[dim].values for dim in posterior.dims}
    labels = Labels(names, {}, coords, any(find_name(n, stored) != n for n in values))
    shape = tuple(posterior.sizes[dim] for dim in DRAW_DIMS)
    return labels.dataset(
        {n: v.reshape(shape + v.shape[1:]) for n, v in values.items()}
    )


def inherited_labels(
    simulation: Simulation,
    groups: dict[str, xr.Dataset],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    *,
    has_new_rows: bool = False,
) -> Labels:
    """Dimensions keep the fit's names, and its labels if they count the same things."""
    shapes = {name: value.shape[1:] for name, value in simulation.values.items()}
    shapes = {n: value.shape for n, value in simulation.constants.items()} | shapes
    variables = dict(_variables(groups))
    # The entries of a site that comes from the posterior are the fit's, in any data.
    given = (variables[find_name(name, variables)] for name in simulation.given)
    fixed = {dim for variable in given for dim in variable.dims}
    has_changed = cache(partial(_has_changed, simulation, groups))
    old_dims, old_coords = {}, {}
    for old_name, variable in variables.items():
        name = find_name(old_name, shapes)
        own = [str(dim) for dim in variable.dims if dim not in DRAW_DIMS]
        is_whole = f"{old_name}_unmasked" not in own
        if name in shapes and len(own) == len(shapes[name]) and is_whole:
            old_dims[name] = own
            for dim, size in zip(own, shapes[name], strict=True):
                if variable.sizes[dim] == size and (
                    dim in fixed or not (has_new_rows or has_changed(size))
                ):
                    old_coords[dim] = variable[dim].values
    return Labels(
        simulation.axis_names,
        old_dims | {find_name(name, shapes): own for name, own in dims.items()},
        old_coords | {find_name(dim, old_coords): own for dim, own in coords.items()},
        with_dots=any(find_name(n, variables) != n for n in simulation.values),
    )


def _variables(groups: dict[str, xr.Dataset]) -> Iterator[tuple[str, xr.DataArray]]:
    for group in ("constant_data", "posterior", "observed_data"):
        for name, variable in groups.get(group, xr.Dataset()).items():
            yield str(name), variable


def _has_changed(
    simulation: Simulation, groups: dict[str, xr.Dataset], length: int
) -> bool:
    """Whether the data along axes of this length is other than the fit's."""
    old = groups.get("constant_data", xr.Dataset())
    matches = [
        np.array_equal(value, old[dotted(name)], equal_nan=True)
        for name, value in simulation.constants.items()
        if length in value.shape and dotted(name) in old
    ]
    return not all(matches) if matches else simulation.has_other_observations
