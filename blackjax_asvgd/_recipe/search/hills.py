"""The places where the search found mass. Each may be a mode, or a part of one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate
from blackjax_asvgd._fitting import (
    Scored,
    Whitening,
    climb_to_end,
    damped_whitening,
    diagonal_gaussian,
    elbo_of,
    fit_noise,
    refine,
)
from blackjax_asvgd._recipe.search.paths import has_valley

_NEIGHBOURS = 3  # hills that a new point must be parted from by a valley
# In a hill's white coordinates, a peak's summit is this near to the centre. Climbs
# that start with this sd around the summit end this near to it again.
_NEAR_THE_CENTRE, _JITTER, _SAME_SUMMIT = 3.0, 0.3, 0.1
_TRIALS, _MAX_STEPS = 5, 30  # few, since they start close by, in white coordinates
# A fit whose log volume grew by this much more than its ELBO has spread over others.
# That gains no more than the log of their number.
_BLUR, _MAX_BLURRED = 0.5, np.log(20)
_DISTORTED = 4.0  # a factor
FAINT = 0.001  # a hill's guessed share of the mass
_NO_COORDINATES = np.zeros(0, int)


class Hill(NamedTuple):
    gaussian: Whitening
    elbo: float
    summit: np.ndarray  # until it has been climbed, any point on it
    # Its mass lies around a strict maximum. That of a ring or a funnel does not.
    is_peak: bool = False
    # What walkers have shown, if anything: that it is a mode, or a part of another.
    is_mode: bool = False
    is_part: bool = False
    is_scanned: bool = False  # for modes that differ from it in one coordinate
    # Coordinates along which it is a spike beside a far wider mode, or that mode.
    spiky: np.ndarray = _NO_COORDINATES
    # With `relabel`, the number of the first hill of which it is a mirror image. It is
    # -1 for one that only repeats another.
    original: int | None = None

    def has_original(self) -> bool:
        return self.original not in (None, -1)

    def mirrors(self, other: "Hill") -> bool:
        return self.has_original() and self.original == other.original


def new_hills(
    rng: np.random.Generator,
    evaluate: Evaluate,
    tops: np.ndarray,
    scored: Scored,
    limit: int,
) -> list[Hill]:
    """At most ``limit``, at the best points that valleys part from all the ``tops``."""
    noise = fit_noise(rng, scored.points.shape[1])
    hills: list[Hill] = []
    for run in np.argsort(-scored.elbos, kind="stable"):
        point, scale, elbo = scored.take(run)
        if len(hills) == limit:
            break
        if is_new(evaluate, tops, point, scale):
            local = diagonal_gaussian(point, scale)
            fit = refine(evaluate, local, noise)
            growth = fit.gaussian.log_volume() - local.log_volume()
            if growth > _BLUR and fit.elbo - elbo < min(growth - _BLUR, _MAX_BLURRED):
                hills.append(Hill(local, float(elbo), point))
            else:
                hills.append(Hill(fit.gaussian, fit.elbo, point))
            tops = np.vstack([tops, point])
    return hills


def is_new(
    evaluate: Evaluate, tops: np.ndarray, point: np.ndarray, scale: np.ndarray
) -> bool:
    """Whether valleys part the point from the nearest ``tops``."""
    nearest = np.argsort(np.linalg.norm((tops - point) / scale, axis=1))[:_NEIGHBOURS]
    return bool(has_valley(evaluate, point, tops[nearest]).all())


def fitted_from(evaluate: Evaluate, draws: np.ndarray, noise: np.ndarray) -> Hill:
    """The hill that these draws are on. They may be far from its summit."""
    gaussian = damped_whitening(draws, evaluate(draws)[1], rate=0)
    start = np.zeros((1, 1, draws.shape[1]))
    ((white,),) = climb_in_white(evaluate, [Hill(gaussian, 0, gaussian.shift)], start)
    # In a funnel the summit is the worse place, since it lies in the neck.
    first = max(
        (gaussian, gaussian._replace(shift=gaussian.to_position(white))),
        key=lambda each: elbo_of(each, evaluate(each.to_position(noise))[0], noise),
    )
    fit = refine(evaluate, first, noise)
    return Hill(fit.gaussian, fit.elbo, fit.gaussian.shift)


def with_summits(
    rng: np.random.Generator,
    evaluate: Evaluate,
    known: Sequence[Hill],
    new: Sequence[Hill],
) -> list[Hill]:
    """All the hills. Each new one is climbed, and then again from beside its summit."""
    if not new:
        return [*known]
    starts = np.stack([hill.gaussian.to_white(hill.summit)[None] for hill in new])
    summits = climb_in_white(evaluate, new, starts)
    jitter = _JITTER * rng.normal(size=(len(new), _TRIALS, summits.shape[-1]))
    misses = climb_in_white(evaluate, new, summits + jitter) - summits
    hills = [*known]
    for hill, (white,), miss in zip(new, summits, misses, strict=True):
        summit = hill.gaussian.to_position(white)
        is_strict = np.median(np.linalg.norm(miss, axis=1)) < _SAME_SUMMIT
        is_peak = bool(is_strict and np.linalg.norm(white) < _NEAR_THE_CENTRE)
        hill = hill._replace(summit=summit)
        is_twin = not hill.is_mode and any(_are_twins(other, hill) for other in hills)
        hills.append(
            hill._replace(
                is_peak=is_peak and not is_twin, is_part=hill.is_part or is_twin
            )
        )
    return hills


def without_ripples(
    evaluate: Evaluate, hills: Sequence[Hill], effects: np.ndarray
) -> list[Hill] | None:
    """For conditional coordinates, whose errors make ripples along the scales.

    A hill stays a peak only if the effects alone part it from those before it. If they
    do not, and it is faint, it is a scale's tail, and needs no walkers to tell.
    None if the coordinates, which were made for the first hill, distort another mode.
    """
    checked, floor = [hills[0]], max(hill.elbo for hill in hills) + np.log(FAINT)
    for hill in hills[1:]:
        is_faint = bool(hill.elbo < floor)
        if not (hill.is_part or _is_parted(evaluate, hill, checked, effects)):
            hill = hill._replace(is_peak=False, is_part=is_faint)
        elif not (hill.is_part or is_faint) and _is_distorted(
            evaluate, hill, hills[0], effects
        ):
            return None
        checked.append(hill)
    return checked


def _is_distorted(
    evaluate: Evaluate, hill: Hill, first: Hill, effects: np.ndarray
) -> bool:
    """There the best effects move with the scales, so a step of those costs more."""
    step = first.gaussian.scale.copy()
    step[effects] = 0
    here, there = (
        np.ptp(evaluate(each.summit + np.outer([-1, 0, 1], step))[0])
        for each in (first, hill)
    )
    return not there < _DISTORTED * (1 + here)


def _is_parted(
    evaluate: Evaluate, hill: Hill, others: Sequence[Hill], effects: np.ndarray
) -> bool:
    points = np.tile(hill.summit, (len(others), 1))
    points[:, effects] = [other.summit[effects] for other in others]
    return bool(has_valley(evaluate, hill.summit, points).all())


def _are_twins(known: Hill, new: Hill) -> bool:
    """In the widths of both, since a spike may stand on the very top of a wide hill.

    A fit to a funnel's neck has the summit of a fit to its mass, but cannot replace it.
    """
    if known.elbo < new.elbo + np.log(FAINT):
        return False
    summits = np.stack([known.summit, new.summit])
    gaps = (np.diff(hill.gaussian.to_white(summits), axis=0) for hill in (known, new))
    return known.is_peak and all(np.linalg.norm(gap) < _JITTER for gap in gaps)


def climb_in_white(
    evaluate: Evaluate,
    hills: Sequence[Hill],
    starts: np.ndarray,
    max_steps: int = _MAX_STEPS,
) -> np.ndarray:
    """From and to hills x runs x d, each in its own hill's white coordinates."""
    gaussians = [hill.gaussian for hill in hills]

    def evaluate_white(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = map(Whitening.to_position, gaussians, rows.reshape(starts.shape))
        values, gradients = evaluate(np.concatenate([*positions]))
        by_hill = gradients.reshape(starts.shape)
        pulls = map(Whitening.gradient_to_white, gaussians, by_hill)
        return values, np.concatenate([*pulls])

    ends = climb_to_end(evaluate_white, np.concatenate(starts), max_steps)
    return ends.reshape(starts.shape)
