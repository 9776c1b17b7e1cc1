"""Ways to lay effects out in groups and steps, and the R that each would need."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._structure.innovations import transposed
from blackjax_asvgd._structure.triangle import MAX_SIZE

_MAX_ORDER = 4  # of an autoregression
_MAX_PERMUTED = 3  # sites, whose order is tried in all ways


class Layout(NamedTuple):
    grid: np.ndarray  # (group, step)
    size: int  # of R

    def solve(self, given: np.ndarray, goal: np.ndarray) -> tuple[np.ndarray, float]:
        """The R with R' given = goal for each row, and the share of that it misses."""
        basis, norms = (
            _basis(self.size),
            np.linalg.norm(goal[:, self.grid], axis=(1, 2)),
        )
        x, y = (rows[:, self.grid] / norms[:, None, None] for rows in (given, goal))
        if self.grid.size <= basis.shape[2] or not np.isfinite(x + y).all():
            return basis[..., 0] * np.nan, np.inf
        design = transposed(basis, np.concatenate(x)[..., None]).reshape(y.size, -1)
        units = np.linalg.norm(design, axis=0) + 1e-300
        found = np.linalg.lstsq(design / units, y.ravel())[0] / units
        return basis @ found, float(np.linalg.norm(design @ found - y.ravel()))


def _basis(size: int) -> np.ndarray:
    """The unknowns are the last row, and how the others differ from it.

    So where the gradients do not tell, as at the start of one series, they do not.
    """
    rows, columns = np.tril_indices(size)
    basis = np.zeros((size, size, len(rows)))
    basis[rows, columns, np.arange(len(rows))] = 1
    basis[..., -size:] = np.dstack([np.eye(size, k=k) for k in range(1 - size, 1)])
    return basis


def layouts(members: np.ndarray, kinds: np.ndarray) -> Iterator[Layout]:
    """The kinds side by side, in any order, each with its groups along either axis."""
    arrays = [members[kinds == kind] for kind in np.unique(kinds)]
    has_few = len(arrays) <= _MAX_PERMUTED
    orders = itertools.islice(itertools.permutations(arrays), None if has_few else 1)
    common = math.gcd(*map(len, arrays))
    counts = [n for n in range(1, common + 1) if common % n == 0 and n < len(members)]
    for order, count, axis in itertools.product(orders, counts, "CF"):
        grid = np.hstack([array.reshape(count, -1, order=axis) for array in order])
        steps = grid.shape[1]
        sizes = {*range(2, min(steps, _MAX_ORDER + 1) + 1)}
        if steps <= MAX_SIZE:
            sizes.add(steps)
            yield Layout(grid[:, ::-1], steps)  # an upper triangular factor
        yield from (Layout(grid, size) for size in sorted(sizes))
