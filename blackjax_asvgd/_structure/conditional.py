"""Conditional coordinates: the scales t, and a standard normal u for the effects.

The map is a bijection whatever the approximation behind it, so the result stays exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import map_rows
from blackjax_asvgd._fitting import Evaluate
from blackjax_asvgd._structure.bends import Bends
from blackjax_asvgd._structure.blocks import Blocks
from blackjax_asvgd._structure.curves import Curves
from blackjax_asvgd._structure.dense import Dense
from blackjax_asvgd._structure.walls import Walls

# Rows are mapped in multiples of the first, with about so many numbers at once.
_BATCH, _MAX_NUMBERS = 32, 2**17


class Conditional(NamedTuple):
    effects: np.ndarray  # their indices
    curves: Curves
    stretch: np.ndarray  # (effect, curve): the coefficients of log D
    powers: np.ndarray  # (part, curve): those of the log weights
    blocks: Blocks | None
    dense: Dense | None  # in place of those
    walls: Walls | None = None
    bends: Bends | None = None

    @property
    def normal(self) -> Blocks | Dense:
        """w given the weights."""
        normal = self.blocks or self.dense
        assert normal
        return normal

    def forward(
        self, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """x, the log of the Jacobian, and a function from x's gradient to z's."""
        x, log_jacobian = z.T.copy(), np.zeros(len(z))  # a column for each point
        if self.bends:
            log_jacobian, through_bends = self.bends.apply(self.curves, x)
        values, slopes = self.curves.at(x)
        weights = np.exp(self.powers @ values)
        w, of_the_effects, back = self.normal.forward(weights, x[self.effects])
        log_jacobian = log_jacobian + of_the_effects
        if is_stretched := self.stretch.any():
            totals, shrink = self.stretch.sum(axis=0), np.exp(self.stretch @ -values)
            log_jacobian -= totals @ values
            w *= shrink
        x[self.effects] = w
        position = x.T
        if self.walls:
            position, at_walls, through_walls = self.walls.forward(position)
            log_jacobian += at_walls.sum(axis=1)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            gradient = through_walls(gradient) if self.walls else gradient
            in_z = np.array(gradient.T, float, order="C")
            in_w, in_stretch = in_z[self.effects], 0
            if is_stretched:
                in_stretch = self.stretch.T @ (in_w * w) + totals[:, None]
                in_w *= shrink
            in_z[self.effects], in_weights = back(in_w)
            self.curves.pull_back(
                (self.powers.T @ in_weights - in_stretch) * slopes, in_z
            )
            if self.bends:
                through_bends(in_z)
            return in_z.T

        return position, log_jacobian, pull_back

    def to_model(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """Behind any axes: x, and the log of the Jacobian."""
        return self._in_batches(lambda rows: self.forward(rows)[:2], z)

    def from_model(self, position: np.ndarray) -> np.ndarray:
        def inverse(rows: np.ndarray) -> tuple[np.ndarray]:
            z = (self.walls.inverse(rows) if self.walls else rows).T.copy()
            values, _ = self.curves.at(z)
            w = z[self.effects] * np.exp(self.stretch @ values)
            z[self.effects] = self.normal.inverse(np.exp(self.powers @ values), w)
            if self.bends:
                self.bends.undo(self.curves, z)
            return (z.T,)

        return self._in_batches(inverse, position)[0]

    def evaluate(
        self, density: Evaluate, z: np.ndarray, in_threads: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The model's ``density``, in these coordinates."""

        def transformed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            position, log_jacobian, pull_back = self.forward(rows)
            values, gradients = density(position)
            return values + log_jacobian, pull_back(gradients)

        values, gradients = self._in_batches(transformed, z, in_threads)
        return values, gradients

    def _in_batches(
        self,
        fn: Callable[[np.ndarray], tuple[np.ndarray, ...]],
        array: np.ndarray,
        in_threads: bool = True,
    ) -> tuple[np.ndarray, ...]:
        rows = array.reshape(-1, array.shape[-1]).astype(float, copy=False)
        batch = _BATCH * max(
            _MAX_NUMBERS // len(self.effects) ** (1 + bool(self.dense)) // _BATCH, 1
        )
        joined = map_rows(fn, [rows], batch, in_threads)
        return tuple(a.reshape(array.shape[:-1] + a.shape[1:]) for a in joined)
