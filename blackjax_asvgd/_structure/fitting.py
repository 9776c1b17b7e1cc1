"""Finding the conditional map: its scales, rounds of fitting, walls, and bends."""

from collections.abc import Callable
from functools import partial

import numpy as np

from blackjax_asvgd._fitting import antithetic_noise, climb_to_end
from blackjax_asvgd._structure.bends import fit_bends
from blackjax_asvgd._structure.conditional import Conditional
from blackjax_asvgd._structure.curvature import TooDenseError
from blackjax_asvgd._structure.free_entries import find_free_entries
from blackjax_asvgd._structure.mixed import find_mixed
from blackjax_asvgd._structure.non_centred import centre
from blackjax_asvgd._structure.rounds import (
    MAX_STEPS,
    SMALL_GAIN,
    Fit,
    Model,
    fit_round,
)
from blackjax_asvgd._structure.scales import (
    NEGLIGIBLE,
    confirm_scales,
    join_jacobians,
    suspect_scales,
)
from blackjax_asvgd._structure.shares import find_shares
from blackjax_asvgd._structure.terms import Terms
from blackjax_asvgd._structure.walls import find_walls

# A scale's quadratics hold within about the first. So many rounds take it anywhere.
_TRUST, _MAX_ROUNDS = 3.0, 12
_MAX_PRIOR_SHIFT = 10.0  # a scale that its prior would take further has a flat one
_OFF_A_KINK = 1e-4  # since a start is mostly 0, where a gradient may be arbitrary
_CLEARLY = 10.0  # nats by which one ELBO beats another, beyond its noise and its bias
# Misfits. Above the first the terms are averaged over draws, if a round can afford
# that. Above the second the map is of no use.
_ROUGH, _USELESS = 0.05, 0.2
_AVERAGED, _MAX_GRADIENTS = 24, 2400


def fit_conditional(
    rng: np.random.Generator, terms: Terms, point: np.ndarray
) -> tuple[Conditional, np.ndarray] | None:
    """The map and a typical point in its coordinates, if the model suits it."""
    terms.each = join_jacobians(rng, terms.each, terms.kinds)
    found = _of_mixed_effects(rng.spawn(1)[0], terms, point)
    return found or _fitted(rng, Model(terms, (), np.zeros(len(point), bool)), point)


def _of_mixed_effects(
    rng: np.random.Generator, terms: Terms, point: np.ndarray
) -> tuple[Conditional, np.ndarray] | None:
    """The map of the centred model, followed by the way to its innovations."""
    innovations, terms = centre(rng, terms)
    try:
        mixed = [*filter(None, (find_mixed(rng, terms, term) for term in terms.each))]
    except TooDenseError:
        return None
    if not mixed:
        return None
    is_mixing, triangles = np.zeros(len(point), bool), [m.triangle for m in mixed]
    for triangle in (*triangles, *(each.triangle for each in innovations)):
        is_mixing[triangle.curves.scales] = True
    for each in reversed(innovations):
        (point,) = each.inverse(point[None])
    entries = find_free_entries(rng, triangles, len(point))
    found = _fitted(rng, Model(terms, mixed, is_mixing, entries), point)
    return found and (found[0]._replace(innovations=innovations), found[1])


def _fitted(
    rng: np.random.Generator, model: Model, point: np.ndarray
) -> tuple[Conditional, np.ndarray] | None:
    terms = model.terms
    is_suspect = suspect_scales(rng, model.unknown, terms.kinds) | model.is_mixing
    point = point + _OFF_A_KINK * rng.uniform(-1, 1, len(point))
    try:
        fit = _first_fit(rng, model, Fit(is_suspect, point, np.ones(len(point))))
        fit = fit and _refined(rng, model, fit)
        fit = fit and _within_walls(rng, model, fit)
    except (TooDenseError, np.linalg.LinAlgError):
        return None
    if not (fit and fit.conditional and fit.elbo > -np.inf and fit.misfit < _USELESS):
        return None
    conditional, scales = fit.conditional, np.flatnonzero(fit.is_scale)
    z = conditional.from_model(fit.point)
    density = terms.sum_of(terms.each)
    curves = [conditional.curves, *(each.triangle.curves for each in model.mixed)]
    shares = find_shares(partial(conditional.evaluate, density), curves, scales, z)
    conditional = conditional._replace(of_scales=[*shares, *conditional.of_scales])
    evaluate = partial(conditional.evaluate, density)
    bends = fit_bends(rng, evaluate, conditional.curves, scales, z)
    z[scales] = bends.centres[:, 0]
    return conditional._replace(bends=bends), z


def _first_fit(rng: np.random.Generator, model: Model, blind: Fit) -> Fit | None:
    """The scales are held at their priors' modes until the effects find the data."""
    if (
        structure := confirm_scales(rng, model.unknown, model.is_mixing, *blind[:3])
    ) is None:
        return None
    priors = [
        term for term in model.terms.each if structure.is_scale[term.support].all()
    ]
    start = blind.point
    (mode,) = climb_to_end(model.terms.sum_of(priors), start[None], MAX_STEPS)
    point = np.where(start - mode < _MAX_PRIOR_SHIFT, np.minimum(mode, start), start)
    held = blind._replace(point=point)
    return fit_round(rng, model, structure, held, point[None], NEGLIGIBLE)


def _refined(rng: np.random.Generator, model: Model, fit: Fit) -> Fit | None:
    """At one point, and then, if that fits a small model badly, over draws."""
    best = _best_of_rounds(rng, model, fit, lambda fit: fit.point[None])
    is_affordable = _AVERAGED * len(fit.point) <= _MAX_GRADIENTS
    if best and best.conditional and is_affordable and not best.misfit < _ROUGH:
        return _best_of_rounds(rng, model, best, partial(_draws, rng))
    return best


def _best_of_rounds(
    rng: np.random.Generator,
    model: Model,
    fit: Fit,
    points: Callable[[Fit], np.ndarray],
) -> Fit | None:
    """They go on while they gain. None if the scales turn out to be none."""
    best = fit
    for _ in range(_MAX_ROUNDS):
        if (
            structure := confirm_scales(rng, model.unknown, model.is_mixing, *fit[:3])
        ) is None:
            return None
        fit = fit_round(rng, model, structure, fit, points(fit), _TRUST)
        has_gained = fit.has_moved and not fit.elbo < best.elbo + SMALL_GAIN
        best = fit if _merit(fit) > _merit(best) - SMALL_GAIN else best
        if not has_gained:
            break
    return best


def _merit(fit: Fit) -> float:
    """A map that would be dropped must not oust a useful one by mere noise."""
    return fit.elbo - _CLEARLY * (not fit.misfit < _USELESS)


def _draws(rng: np.random.Generator, fit: Fit) -> np.ndarray:
    """Of the effects, with the point as their mean."""
    assert fit.conditional
    noise = antithetic_noise(rng, _AVERAGED, len(fit.point)) * ~fit.is_scale
    draws, _ = fit.conditional.to_model(fit.conditional.from_model(fit.point) + noise)
    return draws + fit.point - draws.mean(axis=0)


def _within_walls(rng: np.random.Generator, model: Model, fit: Fit) -> Fit:
    """With arrays of bounded effects on their own scale, unless that is worse."""
    if (found := find_walls(rng, model.terms, *fit[:3])) is None:
        return fit
    (walls, within), widths = found, fit.widths.copy()
    widths[walls.coordinates] = walls.softness
    other = _refined(
        rng,
        model._replace(terms=within),
        Fit(fit.is_scale, walls.inverse(fit.point), widths),
    )
    # Logits are a good fit only near by, which the ELBO flatters.
    if not (other and other.conditional) or other.elbo < fit.elbo - _CLEARLY:
        return fit
    conditional = other.conditional._replace(walls=walls)
    (point,), *_ = walls.forward(other.point[None])
    return other._replace(point=point, conditional=conditional)
