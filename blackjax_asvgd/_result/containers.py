"""Results in ArviZ's own type, on 0.23 and on 1.x."""

import functools
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd._basics import load_arviz

# `arviz.InferenceData` on ArviZ 0.23, `xarray.DataTree` on 1.x.
Result = Any
DRAW_DIMS = ("chain", "draw")


@functools.cache
def has_data_trees() -> bool:
    return not metadata.version("arviz").startswith("0.")


def build(groups: Mapping[str, xr.Dataset], like: Result = None) -> Result:
    """A result of the groups that are not empty, with the attributes of ``like``."""
    filled: Any = {name: group for name, group in groups.items() if group.data_vars}
    attrs = {} if like is None else dict(like.attrs)
    if not has_data_trees():
        return load_arviz().InferenceData(attrs=attrs, **filled)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **filled})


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
