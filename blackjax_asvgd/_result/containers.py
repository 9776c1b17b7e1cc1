"""The one place that knows ArviZ: results in its own type, on 0.23 and on 1.x."""

from collections.abc import Mapping
from typing import Any

import arviz
import numpy as np
import xarray as xr

# `arviz.InferenceData` on ArviZ 0.23, `xarray.DataTree` on 1.x.
Result = Any
DRAW_DIMS = ("chain", "draw")
HAS_DATA_TREES = not arviz.__version__.startswith("0.")


def build(groups: Mapping[str, xr.Dataset]) -> Result:
    filled: Any = {name: group for name, group in groups.items() if group.data_vars}
    if not HAS_DATA_TREES:
        return arviz.InferenceData(**filled)
    return xr.DataTree.from_dict(filled)


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if not callable(getattr(result, "groups", None)):
        raise TypeError(
            f"Expected a result of `sample`, but got a {type(result).__name__}. Check "
            "the order of the arguments."
        )
    return {name: result[name] for name in result.groups()}


def pooled_draws(result: Result) -> dict[str, np.ndarray]:
    """The posterior, with its chains joined along the first axis."""
    return {
        str(name): np.concatenate(variable.transpose(*DRAW_DIMS, ...).values)
        for name, variable in groups_of(result)["posterior"].data_vars.items()
    }
