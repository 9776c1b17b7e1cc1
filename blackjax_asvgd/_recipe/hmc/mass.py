"""A whitening as the mass matrix of HMC, in NumPy or in JAX."""

from typing import Any

import numpy as np

from blackjax_asvgd._basics import namespace
from blackjax_asvgd._fitting import Whitening

_MAX_ROUNDING = 1e-3  # of a velocity, in the width of the stiffest axis


class Mass:
    """Its inverse is the covariance that a standard normal has in positions.

    A move is reversible and keeps the volume with any velocity that is an odd function
    of the momentum. So only the energy must be exact, and the velocity's products,
    which can take as long as a model's gradient, are in float32 where that will do.
    """

    def __init__(self, whitening: Whitening) -> None:
        _, self._scale, self._basis, stretch = whitening
        self._excess = stretch**2 - 1
        self._factors = self._basis, (self._basis * self._excess).T
        if isinstance(stretch, np.ndarray):
            least = stretch.min(initial=1)
            growth = stretch.max(initial=1 / least) / least
            if growth * np.finfo(np.float32).eps < _MAX_ROUNDING:
                left, right = (m.astype(np.float32, order="C") for m in self._factors)
                self._factors = left, right

    def velocity(self, momentum: Any) -> Any:
        rows, (left, right) = momentum * self._scale, self._factors
        if len(right):
            rows += rows.astype(left.dtype) @ left @ right
        rows *= self._scale
        return rows

    def kinetic_energy(self, momentum: Any) -> Any:
        rows = momentum * self._scale
        squares = namespace(rows).einsum("wd,wd->w", rows, rows)
        return (squares + (rows @ self._basis) ** 2 @ self._excess) / 2
