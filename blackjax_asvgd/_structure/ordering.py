"""Planning an exact factor: its border, and the levels that take out the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from blackjax_asvgd._structure.arrays import quick
from blackjax_asvgd._structure.curvature import MAX_DENSE, TooDenseError
from blackjax_asvgd._structure.factorised import Factorised
from blackjax_asvgd._structure.levels import Level, Scatter
from blackjax_asvgd._structure.quadratic import Part

CHEAP_TO_FACTORISE = 32  # effects, for which a dense factor is quicker than any loop
_MAX_LINKS = 16  # of a row, whose cost grows with their square
_MAX_LEVELS = 64  # since each is a step of a loop in Python
_FULL = 8  # with entries in one place out of so many, a dense product is as quick
_JITTER = 1e-12  # so that rounding cannot make a precision singular

# For each level, its effects, and a matrix with their links to all effects.
_Plan = list[tuple[np.ndarray, Any]]


def factorise(parts: Sequence[Part]) -> Factorised:
    graph = _without_loops(sum(abs(part.curvature) for part in parts))
    size = graph.shape[0]
    for border in _borders(graph):
        is_affordable = size * len(border) <= MAX_DENSE**2 + _FULL * graph.nnz
        if is_affordable and (plan := _planned(graph, border)) is not None:
            return _laid_out(parts, border, plan)
    raise TooDenseError


def _without_loops(matrix: Any) -> Any:
    graph = 1.0 * sparse.csr_array(matrix != 0)
    return graph - sparse.diags_array(graph.diagonal())


def _borders(graph: Any) -> list[np.ndarray]:
    """Those to try: the effects with most links, as far as they are full, or many."""
    hubs: list[np.intp] = []
    degrees, num_full = np.diff(graph.indptr).astype(int), 0
    if (size := len(degrees)) <= CHEAP_TO_FACTORISE:
        return [np.arange(size)]
    while len(hubs) < min(size, MAX_DENSE):
        hub, others = degrees.argmax(), size - len(hubs) - 1
        if hubs and degrees[hub] <= _MAX_LINKS and 2 * degrees[hub] < others:
            break
        hubs.append(hub)
        num_full += _FULL * degrees[hub] >= others
        degrees[graph.indices[graph.indptr[hub] : graph.indptr[hub + 1]]] -= 1
        degrees[hub] = -1
    return [np.sort(hubs[: max(num_full, 1)]), np.sort(hubs)]


def _planned(graph: Any, border: np.ndarray) -> _Plan | None:
    """Each level takes the effects with the fewest links, but no two linked ones."""
    plan: _Plan = []
    is_left = ~np.isin(np.arange(graph.shape[0]), border)
    while is_left.any():
        graph = _without_loops(graph * is_left * is_left[:, None])
        degrees, rows = np.diff(graph.indptr), []
        is_free = is_left & (degrees <= _MAX_LINKS)
        for row in np.flatnonzero(is_free)[np.argsort(degrees[is_free], kind="stable")]:
            if is_free[row]:
                rows.append(row)
                is_free[graph.indices[graph.indptr[row] : graph.indptr[row + 1]]] = 0
        if not rows or len(plan) == _MAX_LEVELS:
            return None
        links, is_left[rows] = graph[rows], False
        plan.append((np.array(rows), links))
        graph = graph + links.T @ links
    return plan


class _Numbering:
    """The effects in the plan's order, and inner entries as the levels list them."""

    def __init__(self, border: np.ndarray, plan: _Plan) -> None:
        self.inner = np.concatenate([border[:0], *(rows for rows, _ in plan)])
        self.places = np.argsort(np.append(self.inner, border))
        keys = [self._key(*[np.arange(len(self.inner))] * 2)]
        for rows, links in plan:
            columns = self.places[rows[links.tocoo().row]]
            keys.append(self._key(self.places[links.indices], columns))
        self.keys = np.concatenate(keys)
        self._order = np.argsort(self.keys)

    def entry(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Above the diagonal, and for the padding of -1, it is the last one, of 0."""
        found = np.searchsorted(self.keys, self._key(row, column), sorter=self._order)
        is_listed = (row >= column) & (column >= 0)
        return np.where(is_listed, self._order[found % len(self.keys)], -1)

    def level(self, rows: np.ndarray, links: Any) -> Level:
        degrees = np.diff(links.indptr)
        later = np.full((len(rows), degrees.max()), -1)
        later[np.arange(degrees.max()) < degrees[:, None]] = self.places[links.indices]
        own = self.entry(later, self.places[rows, None])
        fill = self.entry(later[..., None], later[:, None])
        start = int(self.places[rows[0]])
        return Level(start, later, own, fill, _scatter(later), _scatter(fill))

    def _key(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return column * len(self.inner) + row


def _laid_out(parts: Sequence[Part], border: np.ndarray, plan: _Plan) -> Factorised:
    numbering, cells = _Numbering(border, plan), []
    places, count, width = numbering.places, len(numbering.inner), len(border) + 1
    for number, part in enumerate(parts):
        # The information is one more column of the precision.
        matrix = sparse.hstack([part.curvature, part.information[:, None]], "coo")
        row, column = places[matrix.row], np.append(places, len(places))[matrix.col]
        data = matrix.data * (1 + _JITTER * (row == column))
        cells.append((data, row, column, np.full(len(row), number)))
    data, row, column, numbers = map(np.concatenate, zip(*cells, strict=True))

    def table(is_in: np.ndarray, rows: np.ndarray, height: int) -> Any:
        indices = rows, numbers[is_in]
        return sparse.csr_array((data[is_in], indices), (height, len(parts)))

    is_inner, is_outer = (row < count) & (column <= row), column >= count
    rows = numbering.entry(row[is_inner], column[is_inner])
    entries = table(is_inner, rows, len(numbering.keys) + 1)
    rows = (row * width + column - count)[is_outer]
    outer = table(is_outer, rows, len(places) * width)
    tables = map(quick, (entries, outer[: count * width], outer[count * width :]))
    levels = [numbering.level(*each) for each in plan]
    return Factorised(numbering.inner, border, levels, *tables)


def _scatter(indices: np.ndarray) -> Scatter:
    inputs = np.flatnonzero(indices >= 0)
    targets, rows = np.unique(indices.flat[inputs], return_inverse=True)
    shape = len(targets), indices.size
    return Scatter(
        targets, quick(sparse.csr_array((np.ones(len(rows)), (rows, inputs)), shape))
    )
