"""Hills that are mirror images: the same but for signs or the order of components."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._checks import have_the_same_sizes
from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.coordinates.base import as_draws
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.search.hills import Hill, climb_in_white, is_new
from blackjax_asvgd._run import Draws

_MAX_STEPS = 100  # of a climb, which must end at the very summit
_DRAWS = 32  # of a hill, for rough sds
_SAME_HEIGHT, _SAME_VOLUME = 0.05, 0.1  # nats, of a summit and of the mass around it
# Beyond the first, the widths take long to measure, and so many coordinates do not
# agree by chance. The second is a finite difference, in sds.
_MAX_DIMENSION, _NUDGE = 128, 0.05
_ROUNDING = 20  # of a summit's height, in units of its last place


class _Summit(NamedTuple):
    position: np.ndarray  # at home
    height: float
    log_volume: float
    features: np.ndarray  # one row
    sds: np.ndarray  # of those, on its hill

    def mirrors(self, job: Job, other: "_Summit") -> bool:
        rounding = _ROUNDING * np.finfo(job.target.centre.dtype).eps * abs(self.height)
        return (
            abs(self.height - other.height) < _SAME_HEIGHT + rounding
            and abs(self.log_volume - other.log_volume) < _SAME_VOLUME
            and have_the_same_sizes(
                job.features.columns, self.features, other.features, self.sds
            )
        )


def with_images(
    rng: np.random.Generator, job: Job, hills: Sequence[Hill]
) -> list[Hill]:
    """Each new hill gets the number of its original, which may be its own."""
    hills = [*hills]
    new = [n for n, hill in enumerate(hills) if hill.original is None]
    if not (job.settings.relabel and new):
        return hills
    originals = [n for n, hill in enumerate(hills) if hill.original == n]
    found = _summits(rng, job, [hills[n] for n in originals + new])
    summits = dict(zip(originals + new, found, strict=True))
    for n in new:
        hill, summit = hills[n], summits[n]
        original = next((o for o in originals if summits[o].mirrors(job, summit)), n)
        if original == n:
            originals.append(n)
            hills[n] = hill._replace(original=n)
            continue
        others = np.stack([h.gaussian.shift for h in hills if h.original == original])
        if hill.is_mode or is_new(
            job.evaluate, others, summit.position, hill.gaussian.scale
        ):
            hills[n] = hill._replace(original=original)
        else:
            hills[n] = hill._replace(original=-1, is_part=True, is_peak=False)
    return hills


def _summits(
    rng: np.random.Generator, job: Job, hills: Sequence[Hill]
) -> list[_Summit]:
    noise = rng.normal(size=(_DRAWS, len(job.centre)))
    starts = np.zeros((len(hills), 1, len(job.centre)))
    ends = climb_in_white(job.evaluate, hills, starts, _MAX_STEPS)

    def summit(gaussian: Whitening, white: np.ndarray) -> _Summit:
        z = gaussian.to_position(np.vstack([white, noise]))
        draws = as_draws(job.home, Draws(z, np.zeros(len(z))))
        (features,) = np.concatenate(job.features(draws), axis=2)
        (height,), _ = job.evaluate(z[:1])
        volume = _log_volume(job, gaussian, white)
        return _Summit(z[0], height, volume, features[:1], features[1:].std(axis=0))

    return [*map(summit, (hill.gaussian for hill in hills), ends)]


def _log_volume(job: Job, gaussian: Whitening, white: np.ndarray) -> float:
    """Of Laplace's approximation at a summit. Unlike an ELBO, it has no noise."""
    if (dimension := white.size) > _MAX_DIMENSION:
        return 0
    steps = _NUDGE * np.vstack([-np.eye(dimension), np.eye(dimension)])
    _, gradients = job.evaluate(gaussian.to_position(white + steps))
    behind, ahead = np.split(gaussian.gradient_to_white(gradients), 2)
    return (
        gaussian.log_volume()
        - np.linalg.slogdet((behind - ahead) / (2 * _NUDGE))[1] / 2
    )


def most_ascending(job: Job, images: Sequence[Hill]) -> int:
    """The place of the one whose entries are most in order, and positive.

    So runs with other keys mostly choose alike. Sites count by how far apart they are.
    """
    centres = job.to_model(np.stack([hill.gaussian.shift for hill in images]))
    sites, scores = np.array(job.target.sites), np.zeros(len(images))
    for site in dict.fromkeys(job.target.sites):
        own = centres[:, sites == site] / images[0].gaussian.scale[sites == site].mean()
        scores += own @ np.linspace(1, 2, own.shape[1])
    return int(scores.argmax())
