"""Names and coordinates for the axes of a result's arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from blackjax_asvgd._basics import dotted, find_name
from blackjax_asvgd._frontends import AxisNames
from blackjax_asvgd._result.containers import DRAW_DIMS, has_data_trees


@dataclass
class Labels:
    """Dimension names from plates, merged with the user's ``dims`` and ``coords``."""

    axis_names: AxisNames
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    with_dots: bool = False  # in place of "/", even where ArviZ would take that

    def stored(self, name: str) -> str:
        return dotted(name) if self.with_dots or has_data_trees() else name

    def dims_of(self, name: str) -> list[str]:
        plates = self.axis_names.get(name, [])
        given = self.dims.get(find_name(name, self.dims), [])
        given = [given] if isinstance(given, str) else list(given)
        if len(given) == len(plates):
            return [self.stored(dim) for dim in given]
        if given and len(given) != plates.count(None):
            raise ValueError(
                f"`dims` has {len(given)} names for {name!r}, which has {len(plates)} "
                "axes. Name all its axes, or just those that no plate names."
            )
        names = [plate or (given.pop(0) if given else None) for plate in plates]
        # A dimension cannot share its name with a variable or with ArviZ's own.
        taken = {*DRAW_DIMS, "iteration", *map(self.stored, self.axis_names)}
        return [
            self.stored(f"{name}_dim_{axis}")
            if dim is None or self.stored(dim) in taken
            else self.stored(dim)
            for axis, dim in enumerate(names)
        ]

    def with_axes(self, name: str, axes: Sequence[int]) -> "Labels":
        """For a variable that has only these of its axes."""
        dims = [self.dims_of(name)[axis] for axis in axes]
        axis_names: AxisNames = {**self.axis_names, name: [*dims]}
        return replace(self, axis_names=axis_names, dims={**self.dims, name: dims})

    def check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Refuse labels that do not fit now, and not after the run."""
        sizes = {
            self.stored(dim): (len(values), "`coords`")
            for dim, values in self.coords.items()
        }
        variables: dict[str, str] = {}
        for name in shapes:
            if not isinstance(name, str):
                raise TypeError(f"A site's name must be text, not {name!r}. Rename it.")
            if name in DRAW_DIMS:
                raise ValueError(f"ArviZ reserves the name {name!r}. Rename that site.")
            if (other := variables.setdefault(self.stored(name), name)) != name:
                raise ValueError(
                    f"The sites {other!r} and {name!r} would both be stored as "
                    f"{self.stored(name)!r}. Rename one of them."
                )
        for name, shape in shapes.items():
            for dim, size in zip(self.dims_of(name), shape, strict=True):
                expected, source = sizes.setdefault(dim, (size, repr(name)))
                if size != expected or dim in variables or dim in DRAW_DIMS:
                    raise ValueError(
                        f"The dimension {dim!r} has length {size} in {name!r}, but "
                        f"{source} uses that name with length {expected} or for "
                        "something else. Correct `coords` or `dims`."
                    )

    def dataset(
        self,
        values: Mapping[str, np.ndarray],
        leading: Sequence[str] = DRAW_DIMS,
        selections: Mapping[str, "Selection"] | None = None,
    ) -> xr.Dataset:
        """A variable in ``selections`` holds only those entries, along one axis."""
        variables = {}
        coords = {self.stored(dim): labels for dim, labels in self.coords.items()}
        for name in dict.fromkeys([*self.axis_names, *values]):
            if name not in values:
                continue
            ndim, dims = values[name].ndim - len(leading), self.dims_of(name)
            if selections and name in selections:
                dim, mask = selections[name]
                dims = [self.stored(dim), *dims[mask.ndim :]]
                coords[dims[0]] = np.flatnonzero(mask)
            # A log-likelihood lacks the event axes, which come last.
            variables[self.stored(name)] = (*leading, *dims[:ndim]), values[name]
        data = xr.Dataset(variables, attrs=_provenance())
        return data.assign_coords(
            {
                dim: np.asarray(coords[str(dim)]) if dim in coords else np.arange(size)
                for dim, size in data.sizes.items()
            }
        )


def constant_dataset(values: Mapping[str, np.ndarray], labels: Labels) -> xr.Dataset:
    """A constant may share its name with a site, whose ``dims`` are not for it."""
    axis_names: AxisNames = {}
    for name, value in values.items():
        given = [] if name in labels.axis_names else labels.dims.get(name, [])
        given = [given] if isinstance(given, str) else given
        axis_names[name] = [*given] if len(given) == value.ndim else [None] * value.ndim
    return Labels(axis_names, {}, labels.coords, with_dots=True).dataset(values, ())


class Selection(NamedTuple):
    """Some entries of a site, along a dimension that their flat indices label."""

    dim: str
    mask: np.ndarray

    @classmethod
    def unmasked(cls, name: str, mask: np.ndarray) -> "Selection":
        return cls(f"{name}_unmasked", mask)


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
