"""The one place that knows ArviZ: results in its own type, on 0.23 and on 1.x."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import arviz
import numpy as np
import xarray as xr

from blackjax_asvgd._problem import AxisNames

# `arviz.InferenceData` on ArviZ 0.23, `xarray.DataTree` on 1.x.
Result = Any
DRAW_DIMS = ("chain", "draw")


@dataclass
class Labels:
    """Dimension names from plates, merged with the user's ``dims`` and ``coords``."""

    axis_names: AxisNames
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)

    def dims_of(self, name: str) -> list[str]:
        plates = self.axis_names.get(name, [])
        given = self.dims.get(name, [])
        given = [given] if isinstance(given, str) else list(given)
        if len(given) == len(plates):
            return given
        if given and len(given) != plates.count(None):
            raise ValueError(
                f"`dims` has {len(given)} names for {name!r}, which has {len(plates)} "
                "axes. Name all its axes, or just those that no plate names."
            )
        names = [plate or (given.pop(0) if given else None) for plate in plates]
        # A dimension cannot share its name with a variable or with ArviZ's own.
        taken = {None, *DRAW_DIMS, "iteration", *self.axis_names}
        return [
            f"{name}_dim_{i}" if n in taken else str(n) for i, n in enumerate(names)
        ]

    def check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Refuse labels that do not fit now, and not after the run."""
        sizes = {dim: (len(values), "`coords`") for dim, values in self.coords.items()}
        for name, shape in shapes.items():
            if name in DRAW_DIMS:
                raise ValueError(f"ArviZ reserves the name {name!r}. Rename that site.")
            for dim, size in zip(self.dims_of(name), shape, strict=True):
                expected, source = sizes.setdefault(dim, (size, repr(name)))
                if size != expected or dim in shapes or dim in DRAW_DIMS:
                    raise ValueError(
                        f"The dimension {dim!r} has length {size} in {name!r}, but "
                        f"{source} uses that name with length {expected} or for "
                        "something else. Correct `coords` or `dims`."
                    )

    def dataset(
        self,
        values: Mapping[str, np.ndarray],
        leading: Sequence[str] = DRAW_DIMS,
        unmasked: Mapping[str, np.ndarray] | None = None,
    ) -> xr.Dataset:
        """Sites in ``unmasked`` hold only those entries, along one axis."""
        variables, coords = {}, dict(self.coords)
        for name in dict.fromkeys([*self.axis_names, *values]):
            if name not in values:
                continue
            ndim, dims = values[name].ndim - len(leading), self.dims_of(name)
            if unmasked and name in unmasked:
                dims = [f"{name}_unmasked", *dims[len(dims) - ndim + 1 :]]
                coords[dims[0]] = unmasked[name]
            # A log-likelihood lacks the event axes, which come last.
            variables[name] = (*leading, *dims[:ndim]), values[name]
        data = xr.Dataset(variables, attrs=_provenance())
        return data.assign_coords(
            {
                dim: np.asarray(coords[str(dim)]) if dim in coords else np.arange(size)
                for dim, size in data.sizes.items()
            }
        )


def build(groups: Mapping[str, xr.Dataset]) -> Result:
    filled: Any = {name: group for name, group in groups.items() if group.data_vars}
    if arviz.__version__.startswith("0."):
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


def _provenance() -> dict[str, str]:
    try:
        version = metadata.version("blackjax_asvgd")
    except metadata.PackageNotFoundError:
        version = "unknown"
    return {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "blackjax_asvgd",
        "inference_library_version": version,
    }
