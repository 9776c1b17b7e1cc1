"""Entries of a covariance's Cholesky factor that are parameters themselves, as in PyMC.

Such an entry has the units of its row, and is as small as that row's sd. So it makes a
funnel of its own, and the row is measured by the log d of its length and by angles a.
Column by column, an entry takes its share, and the diagonal keeps the rest:

    entry = exp(d) tanh(a),    d <- d - log cosh(a)

So tanh(a) is a partial correlation, as with an LKJ prior. The log Jacobian is d.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import assign, namespace
from blackjax_asvgd._structure.scales import NEGLIGIBLE
from blackjax_asvgd._structure.triangle import Triangle, inverse_of


class FreeEntries(NamedTuple):
    """Those of one column of the factors. Each point is a column."""

    entries: np.ndarray  # their indices
    diagonals: np.ndarray  # for each, that of d

    def forward(self, z: Any) -> tuple[Any, Any, Callable[[np.ndarray], None]]:
        """The new columns, the log Jacobian and the pull-back. NumPy works in place."""
        xp, a, d = namespace(z), z[self.entries], z[self.diagonals]
        length, share, cosh = xp.exp(d), xp.tanh(a), xp.cosh(a)

        def pull_back(gradient: np.ndarray) -> None:
            in_share = gradient[self.entries] * length
            in_rest = gradient[self.diagonals]
            gradient[self.entries] = in_share / cosh**2 - in_rest * share
            gradient[self.diagonals] += in_share * share + 1

        z = assign(z, self.entries, length * share)
        return assign(z, self.diagonals, d - xp.log(cosh)), d.sum(axis=0), pull_back

    def undo(self, x: np.ndarray) -> None:
        x[self.entries] = np.arcsinh(x[self.entries] * np.exp(-x[self.diagonals]))
        x[self.diagonals] += np.log(np.cosh(x[self.entries]))


def find_free_entries(
    rng: np.random.Generator, triangles: Sequence[Triangle], dimension: int
) -> list[FreeEntries]:
    points = rng.uniform(0.5, 2, (dimension, 8))
    columns: dict[Any, dict[int, int]] = defaultdict(dict)

    def in_proportion(values: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        return np.ptp(np.log(np.abs(values / candidates)), axis=1) < NEGLIGIBLE

    for triangle in triangles:
        factor, scales = inverse_of(triangle.at(points)[0]), triangle.curves.scales
        for row, column in zip(*np.tril_indices(len(factor), -1), strict=True):
            is_entry = in_proportion(factor[row, column], points[scales])
            is_diagonal = in_proportion(factor[row, row], np.exp(points[scales]))
            if is_entry.any() and is_diagonal.any():
                columns[column][scales[is_entry][0]] = scales[is_diagonal][0]
    return [FreeEntries(*np.transpose([*columns[n].items()])) for n in sorted(columns)]
