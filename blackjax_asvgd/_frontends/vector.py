"""Latent sites, laid end to end in one unconstrained vector."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import namespace

Shape = tuple[int, ...]
# An unconstrained value to inspect a model at. At 0 too many functions are singular.
GENERIC_VALUE = 0.1234
# An unwrapped angle's density repeats for ever, so it has no posterior. It is sampled
# as the direction of a point in the plane, whose log radius is normal with this sd:
# wide enough for a soft ring, and narrow enough to keep away from the origin.
_LOG_RADIUS_SD = 0.25


def generic_point(centre: np.ndarray) -> np.ndarray:
    """Near the centre, but with no two coordinates alike."""
    offsets = GENERIC_VALUE * np.linspace(0.5, 1, len(centre))
    return (centre + offsets).astype(centre.dtype)


def point_mass_refusal(name: str) -> str:
    return (
        f"{name!r} is not observed, and its distribution has a point mass, as a "
        "censored, hurdle or zero-inflated one does. No gradient leads there, so that "
        "mass would be lost. Sample the continuous part, and censor it in a "
        "deterministic, or sum over the two cases in the likelihood. If it stands for "
        "missing data, drop those rows."
    )


class Vector:
    """It holds each site's free entries; for angles, all x and then all y."""

    def __init__(
        self, is_free: Mapping[str, np.ndarray], angles: Collection[str]
    ) -> None:
        """``is_free`` has a mask for each site, in its unconstrained shape."""
        self._shapes = {name: mask.shape for name, mask in is_free.items()}
        self._free = {name: np.flatnonzero(mask) for name, mask in is_free.items()}
        self.angles = frozenset(angles)
        self.labels: list[str] = []
        self.spans = {}
        for name, free in self._free.items():
            size = len(free) * (2 if name in angles else 1)
            self.spans[name] = slice(len(self.labels), len(self.labels) + size)
            self.labels += [name] * size
        if not self.labels:
            raise ValueError(
                f"The latent sites {[*is_free]} hold no free number, so there is "
                "nothing to sample. Check their sizes."
            )

    def position_shapes(self) -> dict[str, Shape]:
        """Of the sites' spans. A site whose entries are not all free is flat."""
        shapes = {}
        for name, shape in self._shapes.items():
            count = len(self._free[name])
            own = shape if count == math.prod(shape) else (count,)
            shapes[name] = (2, *own) if name in self.angles else own
        return shapes

    def explain_failure(self, row: np.ndarray) -> str:
        """Why the model has no density there."""
        raise NotImplementedError

    def unravel(self, row: Array) -> dict[str, Array]:
        row, values = jnp.asarray(row), {}
        for name, shape in self._shapes.items():
            part, size = row[self.spans[name]], math.prod(shape)
            if name in self.angles:
                x, y = jnp.split(part, 2)
                part = jnp.arctan2(y, x)
            if len(part) < size:
                filled = jnp.full(size, GENERIC_VALUE, row.dtype)
                part = filled.at[self._free[name]].set(part)
            values[name] = part.reshape(shape)
        return values

    def ravel(self, values: Mapping[str, Any], xp: Any = jnp) -> Any:
        parts = []
        for name, free in self._free.items():
            part = xp.ravel(values[name])[free]
            parts += [xp.cos(part), xp.sin(part)] if name in self.angles else [part]
        return xp.concatenate(parts)

    def radial_logdensity(self, rows: Any) -> Any:
        """What the angles' radii add to the model's log density, in NumPy or in JAX."""
        xp, total = namespace(rows), 0.0
        for name in sorted(self.angles):
            x, y = xp.split(rows[..., self.spans[name]], 2, axis=-1)
            log_radius = xp.log(x**2 + y**2) / 2
            total -= xp.sum((log_radius / _LOG_RADIUS_SD) ** 2 / 2 + 2 * log_radius, -1)
        return total

    def radial_log_mass(self) -> float:
        """The log of the integral of that density over the radii."""
        count = sum(len(self._free[name]) for name in self.angles)
        return count * math.log(math.sqrt(2 * math.pi) * _LOG_RADIUS_SD)
