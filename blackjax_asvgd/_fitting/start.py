"""Where to start: the best points along paths of L-BFGS, and a cloud without strays.

As in Pathfinder, points compete by the ELBO of a Gaussian around them, since the mode
may be far from the mass. It is written once, for ``sample`` and for the kernel.
"""

from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate, for_loop, namespace, while_loop
from blackjax_asvgd._fitting.gaussians import elbo_less_volume
from blackjax_asvgd._fitting.lbfgs import Ascent, climb

# A score only ranks points, so a few draws and a few corrections of the widths will do.
SCORING_DRAWS, _SCORING_ROUNDS = 6, 3
_FIRST_STOP = 4  # iterations. Each stop doubles them, so scoring costs little.
# A hierarchical model's paths end in a spike, which is no use to follow. It shows when,
# after so many iterations, most paths have lost so many nats of ELBO since their best.
_MIN_CLIMB, _INTO_A_SPIKE = 20, 10.0
# A particle is a stray below the median by these nats and interquartile ranges. A
# normal's log density never falls so far.
_FAR_BELOW, _FAR_BELOW_IN_RANGES = 10.0, 8.0
_MAX_HALVINGS = 30  # of a stray's way to a good particle, after which it joins that


class Scored(NamedTuple):
    """A diagonal Gaussian for each run."""

    points: Any
    scales: Any
    elbos: Any

    def take(self, runs: Any) -> "Scored":
        return Scored(*(array[runs] for array in self))

    def or_else(self, other: "Scored") -> "Scored":
        """For each run, the better of the two."""
        is_better, pairs = self.elbos > other.elbos, zip(self, other, strict=True)
        where = namespace(is_better).where
        return Scored(*(where(is_better, new.T, old.T).T for new, old in pairs))


def unscored(runs: Ascent) -> Scored:
    """Where they are, with the widths that L-BFGS has learned."""
    lowest = namespace(runs.value).full_like(runs.value, -np.inf)
    return Scored(runs.position, runs.diagonal**0.5, lowest)


def to_next_stop(evaluate: Evaluate, runs: Ascent) -> Ascent:
    stop = namespace(runs.value).maximum(2 * runs.iteration, _FIRST_STOP)
    return climb(evaluate, runs, stop)


def best_along_paths(
    evaluate: Evaluate, runs: Ascent, noise: Any
) -> tuple[Ascent, Scored]:
    """The runs at their ends, and each one's point of highest ELBO."""
    xp = namespace(noise)

    def climb_and_score(carry: tuple[Ascent, Scored]) -> tuple[Ascent, Scored]:
        runs = to_next_stop(evaluate, carry[0])
        here = score(evaluate, unscored(runs), noise)
        best = here.or_else(carry[1])
        have_fallen = (best.elbos - here.elbos > _INTO_A_SPIKE).mean() > 0.5
        return runs.ended_if(have_fallen & (runs.iteration > _MIN_CLIMB)), best

    first = runs, unscored(runs)
    return while_loop(xp, lambda carry: ~carry[0].is_over(), climb_and_score, first)


def score(evaluate: Evaluate, first: Scored, noise: Any) -> Scored:
    """With the best of a few scales, each from the gradients at the last one."""
    xp, points = namespace(noise), first.points

    def attempt(_: Any, carry: tuple[Scored, Any]) -> tuple[Scored, Any]:
        best, scales = carry
        draws = points[:, None] + scales[:, None] * noise
        values, gradients = evaluate(draws.reshape(-1, points.shape[1]))
        values = values.reshape(draws.shape[:2])
        elbos = elbo_less_volume(values, noise) + xp.log(scales).sum(axis=1)
        steepness = scales * gradients.reshape(draws.shape).std(axis=1)
        growth = xp.clip(steepness, 1e-4, 1e4) ** -0.5
        growth = xp.where(xp.isfinite(values).all(axis=1, keepdims=True), growth, 0.3)
        return Scored(points, scales, elbos).or_else(best), scales * growth

    return for_loop(xp, _SCORING_ROUNDS, attempt, (first, first.scales))[0]


class Repaired(NamedTuple):
    position: Any
    logdensity: Any
    gradient: Any
    num_nonfinite: Any  # evaluations


def repair(evaluate: Evaluate, cloud: Any) -> Repaired:
    """Evaluate a cloud, pulling impossible and far-out particles towards good ones."""
    xp, count = namespace(cloud), len(cloud)

    def attempt(carry: tuple[Repaired, Any, Any]) -> tuple[Repaired, Any, Any]:
        (cloud, values, gradients, failures), is_new, rounds = carry
        if xp is np:  # which can spare the others
            values[is_new], gradients[is_new] = evaluate(cloud[is_new])
        else:
            values, gradients = evaluate(cloud)
        order, finite = xp.argsort(-values), xp.isfinite(values).sum()
        high, middle, low = values[order[finite * xp.arange(1, 4) // 4]]
        is_stray = values < middle - _FAR_BELOW - _FAR_BELOW_IN_RANGES * (high - low)
        anchors = cloud[order[xp.arange(count) % (finite // 2 + 1)]]
        pulled = xp.where(rounds < _MAX_HALVINGS, (cloud + anchors) / 2, anchors)
        cloud = xp.where(is_stray[:, None], pulled, cloud)
        repaired = Repaired(cloud, values, gradients, failures + count - finite)
        return repaired, is_stray, rounds + 1

    blank = Repaired(cloud, xp.zeros_like(cloud[:, 0]), xp.zeros_like(cloud), 0)
    first = blank, xp.ones(count, bool), 0
    return while_loop(xp, lambda carry: carry[1].any(), attempt, first)[0]
