"""The hills that differ from a known mode in one of the model's coordinates.

Each gets the mode's own Gaussian to start from, with that coordinate moved. A climb in
all coordinates would do worse, since a hierarchy's summit lies in its funnel's neck.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from blackjax_asvgd._fitting import fit_noise
from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.hills import (
    FAINT,
    Hill,
    fitted_from,
    is_new,
    with_summits,
)
from blackjax_asvgd._recipe.search.paths import scatter_seeds
from blackjax_asvgd._recipe.search.scan import scan

_MAX_FITS = 32  # for one mode; any further hill is a neighbour of those, too
# A hill that is faint along its line may gain once the other coordinates adapt. If so
# many fits have found nothing, the lower ones will not either.
_MAX_IN_VAIN = 4
# No one step size suits two hills whose widths differ by this factor. So they are two
# modes, even if one lies inside the other.
_OTHER_WIDTH = 10.0
_INSIDE = 6.0  # sds of the wider one, beyond which its walkers never meet the other
_POOR_FIT = np.log(10)  # the ELBO that a poor fit, or a poor map, may cost a hill
_SAME_PLACE = 2.0  # sds; hills that are nearer along every coordinate have no barrier
_DRAWS_FOR_SDS = 16  # of each hill, since they are compared only roughly


class _Outline(NamedTuple):
    """A hill's centre and sds, in the model's coordinates."""

    centre: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, job: Job, noise: np.ndarray, hill: Hill) -> "_Outline":
        draws = job.to_model(hill.gaussian.to_position(noise))
        return cls(job.to_model(hill.gaussian.shift), draws.std(axis=0))

    def place_among(self, others: Sequence["_Outline"], hills: Sequence[Hill]) -> int:
        """That of a mode that is like it, or of the newest such hill, or a new one."""
        alike = (n for n, other in enumerate(others) if self._is_like(other))
        return max(alike, key=lambda n: (hills[n].is_mode, n), default=len(others))

    def overlaps(self, other: "_Outline", coordinate: int) -> bool:
        reach = _INSIDE * np.maximum(self.sds, other.sds)
        return bool((np.abs(self.centre - other.centre) < reach)[coordinate])

    def _is_like(self, other: "_Outline") -> bool:
        wider = np.maximum(self.sds, other.sds)
        narrower = np.minimum(self.sds, other.sds)
        is_near = np.abs(self.centre - other.centre) < _SAME_PLACE * wider
        return bool(np.all(is_near & (wider < _OTHER_WIDTH * narrower)))


def with_neighbours(
    rng: np.random.Generator, job: Job, known: Sequence[Hill], number: int
) -> list[Hill] | None:
    """The ``known`` hills, and the neighbours of the one with that number.

    None if the conditional coordinates do not suit one of them.
    """
    hills, mode, noise = [*known], known[number], fit_noise(rng, len(job.centre))
    hills[number] = mode._replace(is_scanned=True)
    evaluate, as_written = job.evaluate, job.moves.through(AS_WRITTEN)
    outline = partial(_Outline.of, job, noise[:_DRAWS_FOR_SDS])
    point, sds = outline(mode)
    leads = scan(
        rng, as_written, job.target.sites, point, sds, _reach(job), _spikes(job, point)
    )
    if len(leads.places) == 0:
        return hills
    outlines, floor = [*map(outline, known)], max(h.elbo for h in known) + np.log(FAINT)
    draws = job.to_model(mode.gaussian.to_position(noise))
    (level, *_), gradients = as_written(np.vstack([point, draws]))
    # Like the leads' widths, these are with all other coordinates held still.
    own_widths = ndtri(0.75) / np.median(np.abs(gradients), axis=0)

    num_in_vain = 0
    for lead in np.argsort(-leads.values, kind="stable"):
        coordinate, place, width, value = (array[lead] for array in leads)
        growth = np.log(width / own_widths[coordinate])
        guess = mode.elbo + value - level + growth  # by the mass along the line
        if guess < floor and num_in_vain >= _MAX_IN_VAIN:
            continue
        moved = np.vstack([point, draws])
        moved[:, coordinate] = place + width * np.append(0, noise[:, coordinate])
        rows, is_nested = job.to_home(moved), abs(growth) > np.log(_OTHER_WIDTH)
        # A hill that is far worse than that was fitted badly, and must not hide it.
        least = min(guess - _POOR_FIT, mode.elbo)
        tops = np.stack([hill.gaussian.shift for hill in hills if hill.elbo >= least])
        if not (is_nested or is_new(evaluate, tops, rows[0], rows.std(axis=0))):
            continue
        index = _Outline(moved[0], moved.std(axis=0)).place_among(outlines, hills)
        # A hill that seems faint may only have been fitted badly.
        if index == len(hills) or hills[index].elbo < floor:
            hill = fitted_from(evaluate, rows[1:], noise)
            if job.conditional and guess > max(floor, hill.elbo + _POOR_FIT):
                return None
            index = outline(hill).place_among(outlines, hills)
            num_in_vain += hill.elbo < floor or index == number
            if index == len(hills) or hills[index].elbo < floor < hill.elbo:
                index = len(hills)
                hills, outlines = [*hills, hill], [*outlines, outline(hill)]
        is_nested &= outlines[index].overlaps(outlines[number], coordinate)
        if is_nested and index != number and min(mode.elbo, hills[index].elbo) > floor:
            if job.conditional:  # in which a spike need not lie along an axis
                return None
            for n in (number, index):
                spiky = np.union1d(hills[n].spiky, [coordinate])
                hills[n] = hills[n]._replace(is_mode=True, is_part=False, spiky=spiky)
        if len(hills) == len(known) + _MAX_FITS:
            break
    return with_summits(rng, evaluate, hills[: len(known)], hills[len(known) :])


def _reach(job: Job) -> np.ndarray:
    """A log or a logit goes no further than a blind start does."""
    centre, unbounded = job.target.centre, job.target.unbounded
    return np.where(unbounded, np.inf, scatter_seeds(centre, unbounded).radii[-1])


def _spikes(job: Job, point: np.ndarray) -> np.ndarray:
    """Most are at 0. The model's start and its priors may know of others."""
    spikes = np.vstack([0 * point, job.target.centre, *job.target.spikes(point)])
    for number, row in enumerate(spikes):
        row[(row == spikes[:number]).any(axis=0)] = np.nan
    return spikes
