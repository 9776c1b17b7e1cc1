"""Finding the point at which to make the approximation.

That is the mode of the scales with the effects summed out, which is about their mode in
conditional coordinates. The model's own mode lies in a funnel's neck. So the map is made
at a point, the point climbs in the map's coordinates, and so on.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._fitting import Evaluate, antithetic_noise, climb_to_end, mark_failures
from blackjax_asvgd._structure.bends import fit_bends
from blackjax_asvgd._structure.blocks import Blocks
from blackjax_asvgd._structure.conditional import Conditional
from blackjax_asvgd._structure.curvature import TooDenseError
from blackjax_asvgd._structure.curves import measure_scaling
from blackjax_asvgd._structure.dense import Dense
from blackjax_asvgd._structure.quadratic import MAX_DENSE, Local, expand, gather_parts
from blackjax_asvgd._structure.scales import (
    NEGLIGIBLE,
    Structure,
    confirm_scales,
    suspect_scales,
)
from blackjax_asvgd._structure.terms import Terms
from blackjax_asvgd._structure.walls import Walls

_MAX_ROUNDS, _CLIMBS, _MAX_STEPS = 12, 4, 40
_DRAWS = 4, 16  # for the ELBO: to climb it, and to judge the ends
_MAX_PRIOR_SHIFT = 10.0
_TRUST = 3.0  # how far a scale may move in one round
_SETTLED = 0.5  # nats that a round gains
_MAX_BLOCKS = 64
_CHEAP_TO_FACTORISE = 32  # effects


class _Fit(NamedTuple):
    """The best point so far, and then the map that was made there."""

    is_scale: np.ndarray
    point: np.ndarray
    widths: np.ndarray  # of each effect, with all others held still
    elbo: float = -np.inf
    conditional: Conditional | None = None


def fit_conditional(
    rng: np.random.Generator, terms: Terms, point: np.ndarray
) -> tuple[Conditional, np.ndarray] | None:
    """The map and a typical point in its coordinates, if the model suits it."""
    is_suspect = suspect_scales(rng, terms.each, terms.kinds)
    try:
        fit = _refined(rng, terms, _Fit(is_suspect, point, np.ones(len(point))), True)
        fit = _within_walls(rng, terms, fit) if fit.conditional else fit
    except (TooDenseError, np.linalg.LinAlgError):
        return None
    if fit.conditional is None or fit.elbo == -np.inf:
        return None
    conditional, scales = fit.conditional, np.flatnonzero(fit.is_scale)
    z = conditional.from_model(fit.point)
    evaluate = partial(conditional.evaluate, terms.sum_of(terms.each))
    bends = fit_bends(rng, evaluate, conditional.curves, scales, z)
    z[scales] = bends.centres[:, 0]
    return conditional._replace(bends=bends), z


def _refined(rng: np.random.Generator, terms: Terms, fit: _Fit, is_blind: bool) -> _Fit:
    found: Sequence[Any] = [None] * len(terms.each)
    for number in range(_MAX_ROUNDS):
        is_scale, point, widths, *_ = fit
        structure = confirm_scales(rng, terms.each, is_scale, point, widths)
        if structure is None:
            return fit._replace(conditional=None)
        is_scale = structure.is_scale
        if is_blind and number == 0:
            point = _at_their_prior_modes(terms, is_scale, point)
        steps = np.maximum(
            terms.grain**0.25 * widths, 256 * terms.grain * np.abs(point)
        )
        found = [
            expand(rng, term, is_scale, point, steps, last)
            for term, last in zip(terms.each, found, strict=True)
        ]
        conditional = _conditional_at(structure, found, point)
        if conditional is None:
            return fit._replace(conditional=None)
        start = conditional.from_model(point)
        z, elbo = _climbed(rng, conditional, terms.sum_of(terms.each), start)
        widths = _widths(found, len(point))
        fit = _Fit(is_scale, conditional.to_model(z)[0], widths, elbo, conditional)
        if number and np.array_equal(z, start):
            break
    return fit


def _within_walls(rng: np.random.Generator, terms: Terms, fit: _Fit) -> _Fit:
    """The fit with arrays of bounded effects on their own scale, if that is better.

    They show by a term that is the Jacobian of their logits.
    """
    owners, softness = np.full(len(fit.point), -1), np.ones(len(fit.point))
    slopes = 0.25 / np.cosh(fit.point / 2) ** 2
    for term in terms.each:
        if len(own := term.support) > 1 and not fit.is_scale[own].any():
            logits = rng.uniform(-1, 1, len(own))
            if np.allclose(
                term.gradient(logits), -np.tanh(logits / 2), atol=NEGLIGIBLE
            ):
                owners[own] = term.weights.argmax()
                softness[own] = np.median((slopes * fit.widths)[own])
    bounded = np.flatnonzero(owners >= 0)
    if len(bounded) == 0:
        return fit
    walls = Walls(bounded, softness[bounded])

    def density(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position, logs, pull_back = walls.forward(rows)
        (values, gradients), own = (
            terms.density(position, weights),
            weights[owners[bounded]],
        )
        return mark_failures(values + logs @ own, pull_back(gradients, own))

    widths = np.where(owners >= 0, softness, fit.widths)
    start = _Fit(fit.is_scale, walls.inverse(fit.point), widths)
    other = _refined(rng, terms.of_another(density), start, False)
    if other.conditional is None or other.elbo < fit.elbo:
        return fit
    point = walls.forward(other.point[None])[0][0]
    return other._replace(
        point=point, conditional=other.conditional._replace(walls=walls)
    )


def _at_their_prior_modes(
    terms: Terms, is_scale: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Scales without one, as under a flat prior, stay where they are."""
    prior = terms.sum_of([t for t in terms.each if is_scale[t.support].all()])
    end = climb_to_end(prior, point[None], _MAX_STEPS)[0]
    return np.where(point - end < _MAX_PRIOR_SHIFT, np.minimum(end, point), point)


def _widths(terms: Sequence[Local], dimension: int) -> np.ndarray:
    total = np.zeros(dimension)
    for local in terms:
        total[local.effects] += np.abs(local.curvature.diagonal())
    return np.where(total > 0, total, 1) ** -0.5


def _conditional_at(
    structure: Structure, terms: Sequence[Local], point: np.ndarray
) -> Conditional | None:
    scaling = measure_scaling(structure, point)
    quadratic = gather_parts(structure, scaling, terms, point)
    effects = np.flatnonzero(~structure.is_scale)
    num_blocks = len(np.unique(quadratic.priors))
    # Blocks of single effects, as in a horseshoe, have no axes to follow the weights by.
    blocks, dense = None, None
    if len(effects) <= min(4 * num_blocks, MAX_DENSE) or (
        num_blocks > 2 and len(effects) <= _CHEAP_TO_FACTORISE
    ):
        dense = Dense.of(quadratic)
    elif num_blocks <= _MAX_BLOCKS:
        blocks = Blocks.of(quadratic)
    else:
        return None
    powers = np.stack([part.powers for part in quadratic.parts])
    stretch = scaling.stretch[effects]
    return Conditional(effects, scaling.curves, stretch, powers, blocks, dense)


def _climbed(
    rng: np.random.Generator,
    conditional: Conditional,
    density: Evaluate,
    start: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The best end of climbs within the scales' region of trust, and the gain.

    The first is from the start. The others look for a better mode of the scales.
    """
    is_scale = ~np.isin(np.arange(len(start)), conditional.effects)

    def elbos(z: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        around = z[:, None] + ~is_scale * noise
        found = conditional.evaluate(density, np.concatenate(around))
        return mark_failures(*(np.mean(np.split(x, len(z)), axis=1) for x in found))

    def bounded(free: np.ndarray) -> np.ndarray:
        return np.where(
            is_scale, start + _TRUST * np.tanh((free - start) / _TRUST), free
        )

    def evaluate(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = bounded(free)
        values, gradients = elbos(z, noise)
        return values, gradients * (1 - is_scale * ((z - start) / _TRUST) ** 2)

    noise, fresh = (antithetic_noise(rng, count, len(start)) for count in _DRAWS)
    offsets = _TRUST * rng.uniform(-1.5, 1.5, (_CLIMBS - 1, len(start)))
    starts = np.vstack([start, is_scale * (start + offsets)])
    ends = np.vstack([start, bounded(climb_to_end(evaluate, starts, _MAX_STEPS))])
    values = elbos(ends, fresh)[0]
    best = (values + _SETTLED * (np.arange(len(ends)) == 0)).argmax()
    return ends[best], values[best]
