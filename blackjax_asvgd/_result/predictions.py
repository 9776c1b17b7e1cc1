"""The groups of a result that come from simulating the model."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd._basics import find_name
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
        selections[name] = Selection.unmasked(name, mask)
        selections[rest] = Selection(f"{rest}_entry", ~mask)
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
) -> Labels:
    """Dimensions keep the fit's names, and its labels if the length is the same."""
    variables = {
        str(name): variable
        for group in ("posterior", "observed_data")
        for name, variable in groups.get(group, {}).items()
    }
    old_dims, old_coords = {}, {}
    for old_name, variable in variables.items():
        name = find_name(old_name, shapes)
        own = [str(dim) for dim in variable.dims if dim not in DRAW_DIMS]
        is_whole = f"{old_name}_unmasked" not in own
        if name in shapes and len(own) == len(shapes[name]) and is_whole:
            old_dims[name] = own
            for dim, size in zip(own, shapes[name], strict=True):
                if variable.sizes[dim] == size:
                    old_coords[dim] = variable[dim].values
    return Labels(
        dict(axis_names),
        old_dims | {find_name(name, shapes): own for name, own in dims.items()},
        old_coords | {find_name(dim, old_coords): own for dim, own in coords.items()},
        with_dots=any(find_name(name, variables) != name for name in shapes),
    )
