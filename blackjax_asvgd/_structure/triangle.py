"""A small triangular matrix R(t), by which parameters t mix effects.

Its rows turn k effects of a group into independent shocks. In a longer series the last
row repeats, as an autoregression's does. Each entry of R, or else of its inverse, is

    base exp(P f(t)) (1 + S f(t))

for curves f of one parameter each. That is exact for the Cholesky factor of a
covariance, whose entries are products, and for the coefficients of an autoregression.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from blackjax_asvgd._basics import namespace
from blackjax_asvgd._structure.curves import Curves, distinct
from blackjax_asvgd._structure.scales import NEGLIGIBLE

MAX_SIZE = 10  # of R
MAX_PARAMETERS = MAX_SIZE * (MAX_SIZE + 1) // 2
# The curves are measured once, so they are close together wherever a logit bends.
_KNOTS = np.arange(-24, 25) / 3
_NEAR = np.abs(_KNOTS) <= 3  # where they are told apart, and their signs are read
_TESTS = 5  # points at which all parameters move at once
# Errors of an entry there, as a share of its row. The splines alone make the first.
_EXACT, _MAX_ERROR = 4e-4, 0.2

# From rows of the parameters to a matrix for each, which is NaN if there is none.
Measure = Callable[[np.ndarray], np.ndarray]


class Triangle(NamedTuple):
    curves: Curves
    base: np.ndarray  # (k, k, 1)
    powers: np.ndarray  # P: (k, k, curve)
    shifts: np.ndarray  # S, likewise
    is_inverted: bool

    def at(self, columns: Any) -> tuple[Any, Callable[[np.ndarray, np.ndarray], None]]:
        """R as (k, k, point), and a pull-back, which adds to a gradient in columns."""
        values, slopes = self.curves.at(columns)
        sizes = self.base * namespace(values).exp(self.powers @ values)
        entries = sizes * (1 + self.shifts @ values)
        root = inverse_of(entries) if self.is_inverted else entries

        def pull_back(in_root: np.ndarray, gradient: np.ndarray) -> None:
            if self.is_inverted:
                in_root = -(root.T @ in_root.T.mT @ root.T).mT.T  # -R' G R'
            in_values = np.tensordot(self.powers.T, (in_root * entries).swapaxes(0, 1))
            in_values += np.tensordot(self.shifts.T, (in_root * sizes).swapaxes(0, 1))
            self.curves.pull_back(in_values * slopes, gradient)

        return root, pull_back


def near_the_origin(rng: np.random.Generator, count: int) -> np.ndarray:
    """Parameters at which no entry is 0 by chance, and an autoregression is stable."""
    return rng.uniform(0.1, 0.23, count)


def tabulate(
    rng: np.random.Generator, measures: Sequence[Measure], scales: np.ndarray
) -> tuple[Triangle, int] | None:
    """For the parameters with those indices: the best that mixes, and whose it is.

    Near the origin a wrong measure is nearly right, so only an exact one ends it.
    """
    best, least = None, _MAX_ERROR
    for number, measure in enumerate(measures):
        triangle, error = _tabulated(rng, measure, scales)
        if error < least and np.tril(triangle.base[..., 0], -1).any():
            best, least = (triangle, number), error
        if least < _EXACT:
            break
    return best


def _tabulated(
    rng: np.random.Generator, measure: Measure, scales: np.ndarray
) -> tuple[Triangle, float]:
    base = near_the_origin(rng, len(scales))
    tests = base + rng.uniform(-0.5, 0.5, (_TESTS, len(scales)))
    lines = np.stack([measure(base + np.outer(_KNOTS, e)) for e in np.eye(len(base))])
    columns, wanted = np.zeros((scales.max() + 1, _TESTS)), measure(tests)
    columns[scales] = tests.T

    def fitted(is_inverted: bool) -> tuple[Triangle, float]:
        tables = (
            inverse_of(lines.T.swapaxes(0, 1)).swapaxes(0, 1).T
            if is_inverted
            else lines
        )
        triangle = Triangle(*_through(tables, scales, base), is_inverted)
        gaps = triangle.at(columns)[0].transpose(2, 0, 1) - wanted
        errors = np.abs(gaps).max(axis=2) / (np.abs(wanted).max(axis=2) + 1e-300)
        return triangle, np.median(np.nan_to_num(errors.max(axis=1), nan=np.inf))

    return min(fitted(False), fitted(True), key=lambda pair: pair[1])


def _through(
    lines: np.ndarray, scales: np.ndarray, origins: np.ndarray
) -> tuple[Curves, np.ndarray, np.ndarray, np.ndarray]:
    """``lines`` has the axes (parameter, knot, k, k)."""
    base = np.nan_to_num(lines[0, len(_KNOTS) // 2])
    # What is only rounding beside its row and beside its column is 0.
    sizes = np.minimum(base.diagonal(), base.diagonal()[:, None])
    base = np.where(np.abs(base) > NEGLIGIBLE**2 * sizes, base, 0)
    found = []
    for number, line in enumerate(lines):
        ratios = np.where(base != 0, line / base, 1).reshape(len(_KNOTS), -1)
        is_signed = (ratios[_NEAR] < 0).any(axis=0)
        table = _continued(np.where(is_signed, ratios - 1, np.log(ratios)))
        # Signed curves are told apart from the others by their place.
        both = np.hstack([table * ~is_signed, table * is_signed])
        found += [(number, *each) for each in distinct(both, _NEAR)]
    numbers, tables, members = (np.array([f[n] for f in found]) for n in range(3))
    splines = CubicSpline(_KNOTS, tables.reshape(-1, len(_KNOTS)).T)
    numbers = numbers.astype(int)
    curves = Curves(scales[numbers], origins[numbers], _KNOTS, splines.c)
    powers, shifts = 1.0 * members.T.reshape(2, *base.shape, len(found))
    return curves, base[..., None], powers, shifts


def _continued(table: np.ndarray) -> np.ndarray:
    """Where measuring failed, as on an explosive series, a curve goes on straight."""
    middle = len(table) // 2
    table[middle] = 0
    for half in (table[middle:], table[middle::-1]):
        is_lost, step = np.zeros(table.shape[1], bool), 0
        for inner, outer in pairwise(half):
            is_lost |= ~(np.abs(outer) < np.finfo(np.float32).max)
            np.copyto(outer, inner + step, where=is_lost)
            step = outer - inner
    return table


def inverse_of(matrices: Any) -> Any:
    """Of lower triangular ones, along the first two axes, by forward substitution."""
    xp, size = namespace(matrices), len(matrices)
    identity = np.eye(size).reshape(size, size, *[1] * (matrices.ndim - 2))
    rows: list[Any] = []
    for i, row in enumerate(matrices):
        known = (row[:i, None] * xp.stack(rows)).sum(axis=0) if rows else 0
        rows.append((identity[i] - known) / row[i])
    return xp.stack(rows)
