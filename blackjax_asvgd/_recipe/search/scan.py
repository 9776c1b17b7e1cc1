"""Modes that differ from a known one in a single coordinate.

A heavy-tailed effect has one where its own data lies, and a prior with a spike has one
in the spike. No random start finds them, since all other coordinates must be right too.

Along a coordinate, at a distance r from some origin, the mass for each unit of log r is
r p. It falls where the *log slope*, r d(log p) / dr, is below -1. Around one hill it
rises and then falls for good. So if it rises again, there is mass on both sides of a
barrier: further out if the origin is the known mode, and at the origin if it is not.

Many coordinates are moved at once, and each is judged by its own gradient. So the cost
does not grow with the dimension.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate
from blackjax_asvgd._fitting import climb, set_out

_MAX_GROUPS = 16  # of coordinates that move together
# Distances, in sds of the known mode. Between two equally heavy tails the density rises
# over the second half of the way, so the steps are factors of less than 2.
_OUTWARDS, _INWARDS = np.geomspace(2, 2e4, 16), np.geomspace(1e-7, 2, 25)
_MAX_SUSPECTS = 128  # of one ladder, which are each looked at again
_MAX_STEPS = 30  # of a climb along one coordinate


class Leads(NamedTuple):
    """Summits along single coordinates, each beyond a barrier."""

    coordinates: np.ndarray
    places: np.ndarray
    widths: np.ndarray
    values: np.ndarray  # of the log density


class _Ladder(NamedTuple):
    """For each coordinate, places ever further from its origin, which may be NaN."""

    origin: np.ndarray  # (d,)
    offsets: np.ndarray  # (rung, d)


def scan(
    rng: np.random.Generator,
    evaluate: Evaluate,
    sites: Sequence[str],
    point: np.ndarray,
    sds: np.ndarray,
    reach: np.ndarray,
    spikes: np.ndarray,
) -> Leads:
    """Around the mode at ``point``. No coordinate moves out further than its ``reach``.

    The rows of ``spikes`` are where a narrow peak may be, with NaN for none.
    """
    outwards = np.minimum(_OUTWARDS[:, None] * sds, reach)
    outwards *= rng.choice([-1, 1], len(point))
    ladders = [_Ladder(point, outwards), _Ladder(point, -outwards)] + [
        _Ladder(origin, np.copysign(_INWARDS[:, None] * sds, point - origin))
        for origin in spikes
    ]
    groups, starts = _groups(rng, sites), []
    for ladder in ladders:
        rungs = np.array(_barriers(_log_slopes(evaluate, point, ladder, groups)))
        suspects = rng.permutation(np.flatnonzero(rungs[1]))[:_MAX_SUSPECTS]
        # The others of its group may have misled a coordinate, so it is moved alone.
        for coordinate in suspects:
            origin = ladder.origin[coordinate]
            offsets = ladder.offsets[rungs[:, coordinate], coordinate]
            values, slopes = _along(evaluate, point, [coordinate] * 2, origin + offsets)
            falling, rising = offsets * slopes
            if np.isfinite(values).all() and falling < -1 < rising:
                barrier, offset = offsets if ladder.origin is point else (0, offsets[0])
                starts.append((coordinate, origin + offset, abs(offset), abs(barrier)))
    return _climbed(evaluate, point, *np.reshape(starts, (-1, 4)).T)


def _climbed(
    evaluate: Evaluate,
    point: np.ndarray,
    numbers: np.ndarray,
    places: np.ndarray,
    distances: np.ndarray,
    barriers: np.ndarray,
) -> Leads:
    """From those places, each along its coordinate alone.

    A wide hill whose top is hidden under the known mode has no summit of its own, and
    the climb comes back across the barrier. Its mass ends at about its width, though,
    and its height is about that of the place where the climb began.
    """
    coordinates, units = numbers.astype(int), distances / 4
    if len(coordinates) == 0:
        return Leads(coordinates, places, units, places)

    def in_units(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = _along(
            evaluate, point, coordinates, places + units * steps[:, 0]
        )
        return values, (units * slopes)[:, None]

    start = np.zeros((len(places), 1))
    first = set_out(start, *in_units(start))
    end = climb(in_units, first, _MAX_STEPS)
    summits = places + units * end.position[:, 0]
    widths = units * end.diagonal[:, 0] ** 0.5
    is_back = np.abs(summits - point[coordinates]) < barriers
    widths, values = np.where(is_back, [distances, first.value], [widths, end.value])
    return Leads(coordinates, summits, widths, values)


def _along(
    evaluate: Evaluate, point: np.ndarray, coordinates: Any, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With one coordinate at a time at its place: the log density, and its slope."""
    rows, entries = np.tile(point, (len(places), 1)), (range(len(places)), coordinates)
    rows[entries] = places
    values, gradients = evaluate(rows)
    return values, gradients[entries]


def _groups(rng: np.random.Generator, sites: Sequence[str]) -> np.ndarray:
    """A number for each coordinate. Sites stay apart, so a scale holds still."""
    _, site, sizes = np.unique(sites, return_inverse=True, return_counts=True)
    spare = max(_MAX_GROUPS - len(sizes), 0)
    counts = np.minimum(1 + spare * sizes // len(site), sizes)
    if len(site) <= _MAX_GROUPS:
        counts = sizes
    groups = np.empty(len(site), int)
    for number, first in enumerate(np.cumsum(counts) - counts):
        groups[site == number] = first + rng.permutation(sizes[number]) % counts[number]
    return groups % _MAX_GROUPS


def _log_slopes(
    evaluate: Evaluate, point: np.ndarray, ladder: _Ladder, groups: np.ndarray
) -> np.ndarray:
    """Rung x d. They are NaN where the density is not finite."""
    places = ladder.origin + ladder.offsets
    slopes, has_origin = np.full_like(places, np.nan), np.isfinite(ladder.origin)
    for group in np.unique(groups[has_origin]):
        is_moved = has_origin & (groups == group)
        values, gradients = evaluate(np.where(is_moved, places, point))
        is_known = np.isfinite(values)[:, None] & is_moved
        slopes[is_known] = (ladder.offsets * gradients)[is_known]
    return slopes


def _barriers(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By column, the rung where the mass first falls, and where it last rises again.

    The second is 0 if there is none.
    """
    is_falling = slopes < -1
    is_rising_again = (slopes > -1) & np.logical_or.accumulate(is_falling)
    rungs = np.arange(len(slopes))[:, None]
    return is_falling.argmax(axis=0), (rungs * is_rising_again).max(axis=0)
