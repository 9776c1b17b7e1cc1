"""Entries of a covariance's Cholesky factor that are parameters themselves, as in PyMC.

Such an entry has the units of its row, and is as small as that row's sd. So it makes a
funnel of its own, and is measured by the row's diagonal entry, whose log is d:

    entry = exp(d) sinh(a)

With two effects for each group, tanh(a) is their correlation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import assign, namespace
from blackjax_asvgd._structure.scales import NEGLIGIBLE
from blackjax_asvgd._structure.triangle import Triangle, inverse_of


class FreeEntries(NamedTuple):
    """Each point is a column."""

    entries: np.ndarray  # their indices
    diagonals: np.ndarray  # for each, that of d

    def forward(self, z: Any) -> tuple[Any, Any, Callable[[np.ndarray], None]]:
        """The new columns, the log Jacobian and the pull-back. NumPy works in place."""
        xp, a, d = namespace(z), z[self.entries], z[self.diagonals]
        values, slopes = xp.exp(d) * xp.sinh(a), xp.exp(d) * xp.cosh(a)

        def pull_back(gradient: np.ndarray) -> None:
            np.add.at(gradient, self.diagonals, gradient[self.entries] * values + 1)
            gradient[self.entries] = gradient[self.entries] * slopes + np.tanh(a)

        return assign(z, self.entries, values), xp.log(slopes).sum(axis=0), pull_back

    def undo(self, x: np.ndarray) -> None:
        x[self.entries] = np.arcsinh(x[self.entries] * np.exp(-x[self.diagonals]))


def find_free_entries(
    rng: np.random.Generator, triangles: Sequence[Triangle], dimension: int
) -> list[FreeEntries]:
    points, pairs = rng.uniform(0.5, 2, (dimension, 8)), {}

    def in_proportion(values: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        return np.ptp(np.log(np.abs(values / candidates)), axis=1) < NEGLIGIBLE

    for triangle in triangles:
        factor, scales = inverse_of(triangle.at(points)[0]), triangle.curves.scales
        for row, column in zip(*np.tril_indices(len(factor), -1), strict=True):
            is_entry = in_proportion(factor[row, column], points[scales])
            is_diagonal = in_proportion(factor[row, row], np.exp(points[scales]))
            if is_entry.any() and is_diagonal.any():
                pairs[scales[is_entry][0]] = scales[is_diagonal][0]
    return [FreeEntries(*np.transpose([*pairs.items()]))] if pairs else []
