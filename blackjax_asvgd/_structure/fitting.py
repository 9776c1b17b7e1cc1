"""Finding the point at which to make the approximation.

That is the mode of the scales with the effects summed out, which is about their mode in
conditional coordinates. The model's own mode lies in a funnel's neck. So the map is
made at a point, the point climbs in the map's coordinates, and so on.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate, mark_failures
from blackjax_asvgd._fitting import antithetic_noise, climb_to_end
from blackjax_asvgd._structure.bends import fit_bends
from blackjax_asvgd._structure.conditional import Conditional
from blackjax_asvgd._structure.curvature import TooDenseError
from blackjax_asvgd._structure.curves import measure_scaling
from blackjax_asvgd._structure.dense import Dense
from blackjax_asvgd._structure.elimination import eliminate
from blackjax_asvgd._structure.quadratic import MAX_DENSE, Local, expand, gather_parts
from blackjax_asvgd._structure.scales import (
    NEGLIGIBLE,
    Structure,
    confirm_scales,
    join_jacobians,
    suspect_scales,
)
from blackjax_asvgd._structure.terms import Terms
from blackjax_asvgd._structure.walls import Walls

_MAX_ROUNDS, _CLIMBS, _MAX_STEPS = 12, 4, 40
_DRAWS = 4, 16  # for the ELBO: to climb it, and to judge the ends
_MAX_PRIOR_SHIFT = 10.0
_OFF_A_KINK = 1e-4  # since a start is mostly 0, where a gradient may be arbitrary
_TRUST = 3.0  # how far a scale may move in one round
_SETTLED = 1.0  # nats that a round gains
_CLEARLY = 10.0  # nats by which one ELBO beats another, beyond its noise and its bias
# Misfits. Above the first the terms are averaged over draws, if a round can afford
# that. Above the second the map is of no use.
_ROUGH, _USELESS = 0.05, 0.2
_AVERAGED, _MAX_GRADIENTS = 24, 2400
_SOFT = 3.0  # how far from a wall an effect is on its own scale, in its widths
_MAX_BLOCKS = 64
_CHEAP_TO_FACTORISE = 32  # effects


class _Fit(NamedTuple):
    """The best point so far, and then the map that was made there."""

    is_scale: np.ndarray
    point: np.ndarray
    widths: np.ndarray  # of each effect, with all others held still
    elbo: float = -np.inf
    misfit: float = 0  # the variance of u's gradient about a standard normal's
    conditional: Conditional | None = None

    @property
    def merit(self) -> float:
        """A map that would be dropped must not oust a useful one by mere noise."""
        return self.elbo - _CLEARLY * (not self.misfit < _USELESS)


def fit_conditional(
    rng: np.random.Generator, terms: Terms, point: np.ndarray
) -> tuple[Conditional, np.ndarray] | None:
    """The map and a typical point in its coordinates, if the model suits it."""
    terms.each = join_jacobians(rng, terms.each, terms.kinds)
    is_suspect = suspect_scales(rng, terms.each, terms.kinds)
    point = point + _OFF_A_KINK * rng.uniform(-1, 1, len(point))
    try:
        fit = _refined(rng, terms, _Fit(is_suspect, point, np.ones(len(point))), True)
        fit = _within_walls(rng, terms, fit) if fit.conditional else fit
    except (TooDenseError, np.linalg.LinAlgError):
        return None
    if fit.conditional is None or fit.elbo == -np.inf or not fit.misfit < _USELESS:
        return None
    conditional, scales = fit.conditional, np.flatnonzero(fit.is_scale)
    z = conditional.from_model(fit.point)
    evaluate = partial(conditional.evaluate, terms.sum_of(terms.each))
    bends = fit_bends(rng, evaluate, conditional.curves, scales, z)
    z[scales] = bends.centres[:, 0]
    return conditional._replace(bends=bends), z


def _refined(rng: np.random.Generator, terms: Terms, fit: _Fit, is_blind: bool) -> _Fit:
    """The best of rounds that go on while they gain. A blind start knows no scales."""
    found: Sequence[Any] = [None] * len(terms.each)
    best, is_averaged = fit, False
    for number in range(_MAX_ROUNDS):
        is_first = is_blind and number == 0
        structure = confirm_scales(rng, terms.each, fit.is_scale, fit.point, fit.widths)
        if structure is None:
            return fit._replace(conditional=None)
        is_scale = structure.is_scale
        point = (
            _at_their_prior_modes(terms, is_scale, fit.point) if is_first else fit.point
        )
        points = _draws(rng, fit) if is_averaged else point[None]
        steps = np.maximum(
            terms.grain**0.25 * fit.widths, 256 * terms.grain * abs(point)
        )
        steps = np.exp2(np.round(np.log2(steps)))  # which a large point adds exactly
        found = [
            expand(rng, term, is_scale, points, steps, last)
            for term, last in zip(terms.each, found, strict=True)
        ]
        if (conditional := _conditional_at(structure, found, point)) is None:
            return fit._replace(conditional=None)
        # Until the effects have found the data, the scales would be misled.
        start, trust = conditional.from_model(point), NEGLIGIBLE if is_first else _TRUST
        density = terms.sum_of(terms.each)
        z, elbo, misfit = _climbed(rng, conditional, density, start, trust)
        point, widths = conditional.to_model(z)[0], _widths(found, len(point))
        if is_first:
            # While the scales were held, an entry of a Cholesky factor could do their
            # work. Left there, it would keep them small.
            point = np.where(structure.is_indirect, fit.point, point)
        fit = _Fit(is_scale, point, widths, elbo, misfit, conditional)

        is_over = fit.elbo < best.elbo + _SETTLED or (number and (z == start).all())
        best = fit if fit.merit > best.merit - _SETTLED else best
        if is_over:
            is_affordable = _AVERAGED * len(point) <= _MAX_GRADIENTS
            if is_averaged or best.misfit < _ROUGH or not is_affordable:
                break
            fit, is_averaged = best, True
    return best


def _draws(rng: np.random.Generator, fit: _Fit) -> np.ndarray:
    """Of the effects, with the point as their mean."""
    assert fit.conditional
    noise = antithetic_noise(rng, _AVERAGED, len(fit.point)) * ~fit.is_scale
    draws, _ = fit.conditional.to_model(fit.conditional.from_model(fit.point) + noise)
    return draws + fit.point - draws.mean(axis=0)


def _within_walls(rng: np.random.Generator, terms: Terms, fit: _Fit) -> _Fit:
    """The fit with arrays of bounded effects on their own scale, unless that is worse.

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
                softness[own] = np.median((slopes * fit.widths)[own]) * _SOFT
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
    # Logits are a good fit only near by, which the ELBO flatters.
    if other.conditional is None or other.elbo < fit.elbo - _CLEARLY:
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
    # Blocks of single effects, as in a horseshoe, have no axes to follow the weights
    # by.
    blocks, dense = None, None
    if len(effects) <= min(4 * num_blocks, MAX_DENSE) or (
        num_blocks > 2 and len(effects) <= _CHEAP_TO_FACTORISE
    ):
        dense = Dense.of(quadratic)
    elif num_blocks <= _MAX_BLOCKS:
        blocks = eliminate(quadratic)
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
    trust: float,
) -> tuple[np.ndarray, float, float]:
    """The best end of climbs within the scales' region of trust, its ELBO and misfit.

    The first is from the start. The others look for a better mode of the scales.
    """
    is_scale = ~np.isin(np.arange(len(start)), conditional.effects)

    def elbos(z: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        around = z[:, None] + ~is_scale * noise
        found = conditional.evaluate(density, np.concatenate(around))
        return mark_failures(*(np.mean(np.split(x, len(z)), axis=1) for x in found))

    def bounded(free: np.ndarray) -> np.ndarray:
        return np.where(is_scale, start + trust * np.tanh((free - start) / trust), free)

    def evaluate(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = bounded(free)
        values, gradients = elbos(z, noise)
        return values, gradients * (1 - is_scale * ((z - start) / trust) ** 2)

    noise, fresh = (antithetic_noise(rng, count, len(start)) for count in _DRAWS)
    offsets = trust * rng.uniform(-1.5, 1.5, (_CLIMBS - 1, len(start)))
    starts = np.vstack([start, is_scale * (start + offsets)])
    ends = np.vstack([start, bounded(climb_to_end(evaluate, starts, _MAX_STEPS))])
    values = elbos(ends, fresh)[0]
    best = (values + _SETTLED * (np.arange(len(ends)) == 0)).argmax()
    _, gradients = conditional.evaluate(density, ends[best] + ~is_scale * fresh)
    misses = (gradients + fresh)[:, ~is_scale]
    squares = np.mean((misses - np.median(misses, axis=0)) ** 2, axis=1)
    return ends[best], values[best], np.median(squares)
