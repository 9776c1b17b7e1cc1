"""A term's Hessian in the effects, as a sparse matrix, from differences of gradients.

Most are diagonal or banded, so many columns can be measured by one gradient. Ever wider
bands are tried, until the matrix predicts a gradient that it was not measured on.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from blackjax_asvgd._structure.terms import MAX_NUMBERS

MAX_DENSE = 256  # effects, in a matrix that is factorised
MAX_ENTRIES = 2**23  # those of a dense matrix of about 3,000 effects
_BANDS = 1, 4, 32  # single effects, random walks, and seasons
_TOLERANCE = 0.02  # a relative error that costs the map next to nothing

# From rows of steps, in units of each coordinate's own, to the loss of gradient.
Response = Callable[[np.ndarray], np.ndarray]


class TooDenseError(Exception):
    """The map would cost too much, as with a matrix of more than ``MAX_ENTRIES``."""


def measure_curvature(
    rng: np.random.Generator,
    respond: Response,
    kinds: np.ndarray,
    last: Any,
    tolerance: float = _TOLERANCE,
) -> Any:
    """Minus the Hessian. ``last`` is an earlier one, or None: a multiple may do."""
    step = rng.uniform(-1, 1, len(kinds))
    if last is not None:
        (found,), predicted = respond(step[None]), last @ step
        factor = predicted @ found / (predicted @ predicted)
        if _is_close(factor * predicted, found, tolerance**2):
            return factor * last

    # The columns of the small kinds give the rows of the large ones, by symmetry.
    groups = sorted((np.flatnonzero(kinds == k) for k in np.unique(kinds)), key=len)
    lower = []
    for number, columns in enumerate(groups):
        rows = np.concatenate(groups[number:])
        places = np.concatenate([np.arange(len(group)) for group in groups[number:]])
        block = _block(respond, step, columns, rows, places, tolerance)
        # The part within the kind is measured twice.
        shares = np.where(block.row < len(columns), 0.5, 1)
        lower.append((block.data * shares, rows[block.row], columns[block.col]))
    values, *indices = map(np.concatenate, zip(*lower, strict=True))
    half = sparse.csr_array((values, indices), shape=(len(kinds),) * 2)
    return half + half.T


def measure_sum(respond: Response, count: int) -> np.ndarray | None:
    """a, if minus the Hessian is a a', as where the effects' sum is held near 0."""
    steps = np.cos(np.arange(count) ** 2.0 + np.c_[[0, 1]]) + np.c_[[2, -1]]
    first, second = respond(steps)
    root = first / np.sqrt(first @ steps[0])
    is_one = np.allclose(root * (root @ steps[1]), second, _TOLERANCE, 0)
    return root if is_one else None


def _block(
    respond: Response,
    step: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    tolerance: float,
) -> Any:
    """``places`` are those of the rows within their kinds, which the band follows."""
    count = len(columns)

    def responses(period: int) -> Iterator[np.ndarray]:
        size = max(MAX_NUMBERS // len(step), 1)
        for phases in np.split(np.arange(period), range(size, period, size)):
            steps = np.zeros((len(phases), len(step)))
            steps[:, columns] = np.arange(count) % period == phases[:, None]
            yield respond(steps)[:, rows]

    periods = [period for period in _BANDS if 2 * period < count]
    if periods:
        test = respond(step[None] * np.isin(np.arange(len(step)), columns))[0, rows]
    for period in periods:
        found = sparse.coo_array(np.vstack([*responses(period)]))
        nearest = found.row + period * np.round(
            (places[found.col] - found.row) / period
        )
        indices = found.col, np.clip(nearest.astype(int), 0, count - 1)
        block = sparse.coo_array((found.data, indices), shape=(len(rows), count))
        if _is_close(block @ step[columns], test, tolerance):
            return block
    parts = []
    for dense in responses(count):
        parts.append(sparse.csr_array(dense))
        if sum(part.nnz for part in parts) > MAX_ENTRIES:
            raise TooDenseError
    return sparse.vstack(parts).T.tocoo()


def _is_close(predicted: np.ndarray, found: np.ndarray, tolerance: float) -> bool:
    return bool(np.linalg.norm(predicted - found) <= tolerance * np.linalg.norm(found))
