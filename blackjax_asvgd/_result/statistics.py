"""Another sampler's statistics, for the group ``sample_stats``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd._result.containers import DRAW_DIMS, Result


def checked_sample_stats(stats: Any, leading: tuple[int, ...]) -> dict[str, np.ndarray]:
    """As chain x draw arrays, if they have the ``leading`` axes of the draws."""
    if not isinstance(stats, Mapping | None):
        raise TypeError(
            f"`sample_stats` is a {type(stats).__name__}. Pass a dict of arrays under "
            'ArviZ\'s names, such as `{"diverging": info.is_divergent}`.'
        )
    checked = {}
    for name, values in (stats or {}).items():
        array = np.array(values)
        if array.shape != leading or array.dtype.kind not in "biuf":
            raise ValueError(
                f"`sample_stats[{name!r}]` has the shape {array.shape} and the dtype "
                f"{array.dtype}. Pass one number for each draw, in the shape {leading}."
            )
        checked["sampler_lp" if name == "lp" else str(name)] = np.atleast_2d(array)
    return checked


def add_sample_stats(result: Result, stats: Mapping[str, np.ndarray]) -> None:
    for name, array in stats.items():
        result["sample_stats"][name] = xr.DataArray(array, dims=DRAW_DIMS)
