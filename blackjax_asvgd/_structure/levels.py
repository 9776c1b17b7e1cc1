"""A sparse matrix as L D L', for many points at once. Points are the last axis.

Gaussian elimination takes out a *level* of rows in one step: rows that share no entry,
such as one effect of each group, or every other one of a series (cyclic reduction). So
k effects for each group take k steps, and a series of T takes about log2(T).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import assign, namespace
from blackjax_asvgd._structure.arrays import times


class Scatter(NamedTuple):
    """Sums of some inputs, and the rows that they belong to."""

    targets: np.ndarray
    sums: Any  # (target, input)

    def subtract(self, array: Any, inputs: Any) -> Any:
        if len(self.targets) == 0:
            return array
        sums = times(self.sums, inputs.reshape(self.sums.shape[1], -1))
        rest = array[self.targets] - sums.reshape(-1, *array.shape[1:])
        return assign(array, self.targets, rest)


class Level(NamedTuple):
    """Its rows follow each other. Each has links to later rows, padded with zeros.

    The matrix is a list of entries: the diagonal, those below it, and a last one of 0.
    """

    start: int
    later: np.ndarray  # (row, link): the other row
    links: np.ndarray  # (row, link): the entry
    fill: np.ndarray  # (row, link, link): the entry between two of those rows
    to_later: Scatter
    to_fill: Scatter

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.links))


class Factor(NamedTuple):
    levels: Sequence[Level]
    columns: Sequence[Any]  # of L, for each level: (row, link, point)
    diagonal: Any  # D

    @classmethod
    def of(cls, levels: Sequence[Level], entries: Any) -> "Factor":
        columns = []
        for level in levels:
            links = entries[level.links]
            columns.append(links / entries[level.rows, None])
            fill = links[:, :, None] * columns[-1][:, None]
            entries = level.to_fill.subtract(entries, fill)
        return cls(levels, columns, entries[: levels[-1].rows.stop if levels else 0])

    def down(self, v: Any) -> Any:
        """L^-1 v, for the axes (row, any, point). NumPy works in place."""
        for level, column in zip(self.levels, self.columns, strict=True):
            v = level.to_later.subtract(v, column[:, :, None] * v[level.rows, None])
        return v

    def up(self, v: Any) -> Any:
        """L^-T v, likewise."""
        for level, column in [*zip(self.levels, self.columns, strict=True)][::-1]:
            v = assign(v, level.rows, v[level.rows] - _of_later(level, column, v))
        return v

    def times_transpose(self, v: np.ndarray) -> np.ndarray:
        """L' v, likewise."""
        for level, column in zip(self.levels, self.columns, strict=True):
            v[level.rows] += _of_later(level, column, v)
        return v

    def pull_back(
        self, left: np.ndarray, right: np.ndarray, in_entries: np.ndarray
    ) -> np.ndarray:
        """The gradient in the entries, if that in L is -left right'.

        ``in_entries`` comes with the gradient in D, and zeros after it.
        """
        for level, column in [*zip(self.levels, self.columns, strict=True)][::-1]:
            in_fill, rows = in_entries[level.fill], level.rows
            through_fill = np.einsum("rijp,rjp->rip", in_fill, column)
            in_links = np.einsum("ricp,rcp->rip", left[level.later], right[rows])
            in_links = in_links / self.diagonal[rows, None] + through_fill
            in_entries[rows] += np.einsum("rip,rip->rp", in_links, column)
            in_links += np.einsum("rjip,rjp->rip", in_fill, column)
            in_entries[level.links] = -in_links
            in_entries[-1] = 0
        return in_entries


def _of_later(level: Level, column: Any, v: Any) -> Any:
    return namespace(v).einsum("rip,ricp->rcp", column, v[level.later])
