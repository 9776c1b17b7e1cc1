"""Telling other modes from other parts of a mode that walkers have sampled.

Along a funnel or a ring the search meets points that look like modes of their own.
Walkers that set out from those soon join the rest.
"""

from collections.abc import Sequence

import numpy as np

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._recipe.coordinates.base import Map, convert
from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.walkers.visit import Sampled, gather

_MOVES, _MAX_WINDOWS = 16, 4  # within which walkers in the same mode forget their start
_MAX_GRADIENTS = 400  # in a row, after which no other window begins
# In white coordinates: a point is apart if it is this far from the walkers' centre,
# and if in its direction none of their draws came this near to it.
_FAR, _NEAR = 2.0, 1.0


def out_of_reach(
    rng: np.random.Generator, job: Job, modes: Sequence[Sampled], points: np.ndarray
) -> np.ndarray:
    """The indices of the points from which exact MCMC leads to none of the modes."""
    walkers, regions = modes[0].walkers, [_Region(job, mode) for mode in modes]
    left = np.flatnonzero(_is_apart(regions, points))
    if len(left) == 0:
        return left
    origins = evenly(len(left), job.widths.walkers)
    z = convert(points[left], job.home, walkers.coordinates)
    cloud = job.density(z, walkers.coordinates).take(origins)
    walkers = walkers._replace(cloud=cloud, age=0)
    return left[_walk_freely(rng, job, regions, walkers, origins)]


def joins(
    rng: np.random.Generator, job: Job, modes: Sequence[Sampled], walkers: Walkers
) -> bool:
    """Whether walkers that are tuned to a place of their own reach one of the modes."""
    regions = [_Region(job, mode) for mode in modes]
    origins = np.zeros(job.widths.walkers, int)
    return not _walk_freely(rng, job, regions, walkers, origins).any()


def _walk_freely(
    rng: np.random.Generator,
    job: Job,
    regions: Sequence["_Region"],
    walkers: Walkers,
    origins: np.ndarray,
) -> np.ndarray:
    """``origins`` numbers the walkers' groups. For each, whether it stays apart."""
    sequential = 0
    for _ in range(_MAX_WINDOWS):
        walk = job.walk(rng, walkers, _MOVES, is_strict=False)
        sequential, walkers = sequential + walk.sequential, walk.walkers
        means = walk.history.position.mean(axis=1)
        # From a pass, a group may split among the modes, and its mean is then in none.
        at_home = convert(means, walkers.coordinates, job.home)
        nearest = np.argmin([region.distances(at_home) for region in regions], axis=0)
        groups = (np.flatnonzero(origins == n) for n in np.unique(origins))
        most = (
            own[nearest[own] == np.bincount(nearest[own]).argmax()] for own in groups
        )
        z = np.stack([means[own].mean(axis=0) for own in most])
        stays_apart = _is_apart(regions, convert(z, walkers.coordinates, job.home))
        if not stays_apart.any() or sequential >= _MAX_GRADIENTS:
            break
    return stays_apart


def _is_apart(regions: Sequence["_Region"], position: np.ndarray) -> np.ndarray:
    return np.all([region.excludes(position) for region in regions], axis=0)


class _Region:
    """Where the walkers of one mode have been."""

    def __init__(self, job: Job, mode: Sampled) -> None:
        self._job, self._walkers = job, mode.walkers
        rows = np.concatenate(gather(mode.history, job.settings).position)
        self._rows = self._to_white(rows, AS_WRITTEN)

    def distances(self, position: np.ndarray) -> np.ndarray:
        offsets = self._to_white(position, self._job.home) - self._rows.mean(axis=0)
        return np.linalg.norm(offsets, axis=1)

    def excludes(self, position: np.ndarray) -> np.ndarray:
        centre = self._rows.mean(axis=0)
        offsets = self._to_white(position, self._job.home) - centre
        distances = np.linalg.norm(offsets, axis=1) + 1e-300
        along = (self._rows - centre) @ offsets.T / distances
        return (distances > _FAR) & (np.abs(along - distances).min(axis=0) > _NEAR)

    def _to_white(self, position: np.ndarray, coordinates: Map) -> np.ndarray:
        z = convert(position, coordinates, self._walkers.coordinates)
        return self._walkers.whitening.to_white(z)
