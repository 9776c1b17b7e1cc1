"""A result that comes back to us with its model, perhaps from a file."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._result import DRAW_DIMS

_WITNESSES = 32  # draws, by which the model and its data are recognised
# Rounding is measured by moving them so many units in their last place. A value may
# differ from the stored one by this many times what that does, or by so many nats.
_NUDGE, _MARGIN, _NEGLIGIBLE = 4, 10, 1e-4


def is_ours(groups: dict[str, xr.Dataset]) -> bool:
    has_lp = "lp" in groups.get("sample_stats", ())
    return (
        has_lp
        and groups["sample_stats"].attrs.get("inference_library") == "blackjax_asvgd"
    )


def check_belongs(
    stored: xr.DataArray, position: np.ndarray, compute: Callable[[np.ndarray], Any]
) -> None:
    """``compute`` must give the ``stored`` log densities at those rows.

    A constant does not count, since it is the same posterior.
    """
    (usable,) = np.nonzero(np.isfinite(position).all(axis=1))
    if len(usable):
        some = usable[evenly(len(usable), _WITNESSES)]
        rows, last_place = position[some], np.finfo(stored.dtype).eps
        signs = np.random.default_rng(0).choice([-1, 1], rows.shape)
        last_place = max(last_place, np.finfo(rows.dtype).eps)
        nudged = rows + _NUDGE * last_place * (1 + np.abs(rows)) * signs
        found, beside = (np.reshape(compute(x), (len(x), -1)) for x in (rows, nudged))
        by_draw = stored.transpose(*DRAW_DIMS, ...).values
        wanted = by_draw.reshape(len(position), -1)[some]
        noise = _spread(beside - found) + last_place * np.median(np.abs(found), axis=0)
        if wanted.shape == found.shape and np.all(
            _spread(wanted - found) < _MARGIN * noise + _NEGLIGIBLE
        ):
            return
    raise ValueError(
        f"This result is from another model or other data: the model does not give its "
        f"stored {stored.name!r} at its draws. Pass the model and the arguments that "
        "it was fitted with."
    )


def _spread(gaps: np.ndarray) -> np.ndarray:
    return np.median(np.abs(gaps - np.median(gaps, axis=0)), axis=0)
