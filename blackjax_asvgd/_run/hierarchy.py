"""The mathematics of centring, which the front ends and the recipe share."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._devices import Program


class Placed(NamedTuple):
    """A point, and the location and scale that each coordinate has there."""

    position: Any
    loc: Any
    log_scale: Any

    @classmethod
    def joined(cls, parts: Iterable[Sequence[Array]], dtype: Any) -> "Placed":
        """From the three vectors of each site."""
        columns = zip(*parts, strict=True)
        return cls(*(jax.numpy.concatenate(part, dtype=dtype) for part in columns))


class Hierarchy(NamedTuple):
    """The coordinates x whose prior has a location or a scale that depends on others.

    With a centredness c they are sampled as z = c loc + scale^(c - 1) (x - loc).
    """

    members: np.ndarray  # (d,), bool
    place: Program  # (z, c) -> Placed; loc and log_scale are 0 for other coordinates


def uncentre(z: Array, centredness: Array, loc: Array, log_scale: Array) -> Array:
    """z to x. At a centredness of 1 they are the same, without rounding."""
    stretch = jax.numpy.exp((1 - centredness) * log_scale)
    return stretch * z + (1 - centredness * stretch) * loc
