"""How the stretches and the weights change with the scales, around one point.

Their logs are taken to be sums of curves, each of a single scale. That is exact for
products of scales.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PchipInterpolator

from blackjax_asvgd._basics import namespace
from blackjax_asvgd._structure.scales import NEGLIGIBLE, Structure, split

# Offsets of a log scale: close where its mass is, and reaching into its tails.
_KNOTS = np.array([-7, -4.5, -3, -1.9, -1.1, -0.5, 0, 0.5, 1.1, 1.9, 3, 4.5, 7])
_NEAR = np.abs(_KNOTS) < 2  # where curves are told apart, and must be precise
_MAX_LOG = 30.0  # beyond which a gradient has overflowed or vanished
_CURVED = 0.2  # a change of slope


class Curves(NamedTuple):
    """Cubic splines that are 0 at the point, and go on straight beyond their knots."""

    scales: np.ndarray  # (curve,): the coordinate that each is a function of
    origins: np.ndarray  # (curve,): its value at the point
    knots: np.ndarray  # offsets from that
    coefficients: np.ndarray  # (4, piece, curve)

    def at(self, columns: Any) -> tuple[Any, Any]:
        """Values and slopes, as curves x points, for coordinates x points."""
        xp, offsets = namespace(columns), columns[self.scales] - self.origins[:, None]
        inside = xp.minimum(xp.maximum(offsets, self.knots[0]), self.knots[-1])
        piece = xp.sum(inside > self.knots[1:-1, None, None], axis=0)
        each = np.arange(len(self.scales))[:, None]
        a, b, c, d = xp.asarray(self.coefficients)[:, piece, each]
        s = inside - xp.asarray(self.knots)[piece]
        slopes = (3 * a * s + 2 * b) * s + c
        return ((a * s + b) * s + c) * s + d + slopes * (offsets - inside), slopes

    def is_straight(self, scales: np.ndarray) -> np.ndarray:
        """For each of these, whether all its curves are, near the point."""
        slopes = self.coefficients[2, np.abs(self.knots[:-1]) < 2]
        return ~np.isin(scales, self.scales[np.ptp(slopes, axis=0) > _CURVED])

    def pull_back(self, in_offsets: np.ndarray, gradient: np.ndarray) -> None:
        """Add each curve's share to the gradient of its scale."""
        np.add.at(gradient, self.scales, in_offsets)


class Scaling(NamedTuple):
    """The effects x are measured as w = D x, in which the data does not stretch them.

    A term's curvature between two of those grows by the product of their ``roots``.
    Rows of these tables are the logs' coefficients on the curves.
    """

    curves: Curves
    stretch: np.ndarray  # (coordinate, curve): D
    roots: list[np.ndarray]  # for each term, (its support, curve)


def measure_scaling(structure: Structure, point: np.ndarray) -> Scaling:
    is_scale, terms = structure.is_scale, structure.terms
    # The stretch is that of the widest term, unless it is a prior around 0.
    source = np.full(len(point), -1)
    for number, scaled in reversed([*enumerate(terms)]):
        support = scaled.term.support
        if not scaled.term.is_flat[~is_scale[support]].all():
            source[support] = number

    columns, scales, members = [], [], []
    for scale in np.flatnonzero(is_scale).tolist():
        stretch, roots = np.zeros((len(_KNOTS), len(point))), []
        for number, scaled in enumerate(terms):
            weight, own = _tabulated(structure, number, point, scale)
            is_source = source[scaled.term.support] == number
            stretch[:, scaled.term.support[is_source]] = own[:, is_source]
            roots.append(weight / 2 + own)
        pairs = zip(roots, terms, strict=True)
        relative = [root - stretch[:, scaled.term.support] for root, scaled in pairs]
        for table, is_member in distinct(np.hstack([stretch, *relative]), _NEAR):
            columns.append(table)
            scales.append(scale)
            members.append(is_member)

    ends = np.cumsum([len(point), *(len(scaled.term.support) for scaled in terms)])
    stretch, *roots = np.split(np.reshape(members, (-1, ends[-1])).T * 1.0, ends[:-1])
    tables = np.reshape(columns, (-1, len(_KNOTS))).T
    # Far out a table may be cut off, and one spline through it all would ripple.
    slopes = PchipInterpolator(_KNOTS, tables)(_KNOTS, 1)
    slopes[_NEAR] = CubicSpline(_KNOTS[_NEAR], tables[_NEAR])(_KNOTS[_NEAR], 1)
    splines = CubicHermiteSpline(_KNOTS, tables, slopes)
    indices = np.array(scales, int)
    return Scaling(Curves(indices, point[indices], _KNOTS, splines.c), stretch, roots)


def _tabulated(
    structure: Structure, number: int, point: np.ndarray, scale: int
) -> tuple[np.ndarray, np.ndarray]:
    """The logs of a term's weight and stretch at the knots; 0 for other scales."""
    scaled = structure.terms[number]
    support = scaled.term.support
    is_effect, is_own = ~structure.is_scale[support], support[scaled.scales] == scale
    if not is_own.any():
        return (np.zeros((len(_KNOTS), len(support))),) * 2
    base = np.where(is_effect, 0, point[support])
    moved = base + np.outer(_KNOTS, support == scale)
    logs = scaled.term.growth(base, moved, is_effect)
    witnesses = np.repeat(scaled.witnesses[is_own], len(_KNOTS))
    weight, stretch = split(scaled.term, logs, witnesses)
    return _mended(weight * is_effect), _mended(stretch * is_effect)


def _mended(table: np.ndarray) -> np.ndarray:
    """Where a gradient overflowed or vanished, a curve stays at its last value."""
    table = np.where(np.isfinite(table), np.clip(table, -_MAX_LOG, _MAX_LOG), np.nan)
    middle = len(_KNOTS) // 2
    table[middle] = 0
    for half in (table[middle:], table[middle::-1]):
        for inner, outer in pairwise(half):
            np.copyto(outer, inner, where=np.isnan(outer))
    return table


def distinct(
    table: np.ndarray, is_near: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The columns that are not 0, without repeats, and which columns are like each."""
    inner, found = table[is_near], []
    is_left = np.abs(inner).max(axis=0) > NEGLIGIBLE
    while is_left.any():
        gaps = np.abs(inner - inner[:, [is_left.argmax()]]).max(axis=0)
        is_like = is_left & (gaps <= NEGLIGIBLE)
        found.append((np.median(table[:, is_like], axis=1), is_like))
        is_left &= ~is_like
    return found
