"""One round of fitting: the map at a point, and the best point in that map.

Points compete by their ELBO, with standard normal effects. That is about the density of
the scales with the effects summed out. The model's own mode lies in a funnel's neck.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate, mark_failures
from blackjax_asvgd._fitting import antithetic_noise, climb_to_end
from blackjax_asvgd._structure.blocks import Blocks
from blackjax_asvgd._structure.conditional import Conditional
from blackjax_asvgd._structure.curvature import MAX_DENSE, TooDenseError
from blackjax_asvgd._structure.curves import measure_scaling
from blackjax_asvgd._structure.elimination import eliminate
from blackjax_asvgd._structure.factorised import Factorised
from blackjax_asvgd._structure.free_entries import FreeEntries
from blackjax_asvgd._structure.mixed import Mixed
from blackjax_asvgd._structure.ordering import CHEAP_TO_FACTORISE, factorise
from blackjax_asvgd._structure.quadratic import Local, expand, gather_parts, mixed_parts
from blackjax_asvgd._structure.scales import Structure
from blackjax_asvgd._structure.terms import Term, Terms
from blackjax_asvgd._structure.weights import Weights

SMALL_GAIN = 1.0  # nats, which is about the noise of an ELBO
MAX_STEPS = 40  # of a climb, in coordinates that are about white
_CLIMBS = 4  # since the scales can have several modes
_DRAWS = 4, 16  # for the ELBO: few to climb it, and fresh ones to judge the ends
_MAX_BLOCKS = 64  # since each is a step of a loop in Python


class Fit(NamedTuple):
    """A point, and the map that led to it."""

    is_scale: np.ndarray
    point: np.ndarray
    widths: np.ndarray  # of each effect, with all others held still
    conditional: Conditional | None = None
    terms: Sequence[Local] = ()  # their quadratics
    elbo: float = -np.inf
    misfit: float = 0  # the variance of u's gradient about a standard normal's
    has_moved: bool = True


class Model(NamedTuple):
    terms: Terms
    mixed: Sequence[Mixed]  # those of them that are known for all values of the scales
    is_mixing: np.ndarray  # for each coordinate
    free_entries: Sequence[FreeEntries] = ()

    @property
    def unknown(self) -> list[Term]:
        """The other terms."""
        known = [each.weights for each in self.mixed]
        return [t for t in self.terms.each if not any(t.weights @ w for w in known)]


def fit_round(
    rng: np.random.Generator,
    model: Model,
    structure: Structure,
    last: Fit,
    points: np.ndarray,
    trust: float,
) -> Fit:
    """The terms are averaged over rows of ``points``. A scale moves up to ``trust``."""
    terms, point, is_scale = model.terms, last.point, structure.is_scale
    steps = np.maximum(terms.grain**0.25 * last.widths, 256 * terms.grain * abs(point))
    steps = np.exp2(np.round(np.log2(steps)))  # which a large point adds exactly
    pairs = zip_longest(model.unknown, last.terms)
    found = [
        expand(rng, term, is_scale, points, steps, old, bool(model.mixed))
        for term, old in pairs
    ]
    conditional = _conditional_at(structure, found, model.mixed, point)
    conditional = conditional._replace(of_scales=model.free_entries)
    start, density = conditional.from_model(point), terms.sum_of(terms.each)
    z, elbo, misfit = _climbed(rng, conditional, density, start, trust)
    widths = _widths(found, model.mixed, point := conditional.to_model(z)[0])
    has_moved = not np.array_equal(z, start)
    return Fit(is_scale, point, widths, conditional, found, elbo, misfit, has_moved)


def _widths(
    terms: Sequence[Local], mixed: Sequence[Mixed], point: np.ndarray
) -> np.ndarray:
    total = np.zeros(len(point))
    for prior in mixed:
        total[prior.effects] += np.abs(prior.diagonal(point))
    for local in terms:
        total[local.effects] += np.abs(local.diagonal())
    return np.where(total > 0, total, 1) ** -0.5


def _conditional_at(
    structure: Structure,
    terms: Sequence[Local],
    mixed: Sequence[Mixed],
    point: np.ndarray,
) -> Conditional:
    scaling = measure_scaling(structure, point)
    quadratic = gather_parts(structure, scaling, terms, point)
    effects = np.flatnonzero(~structure.is_scale)
    parts = [
        *quadratic.parts,
        *mixed_parts(mixed, ~structure.is_scale, scaling.stretch),
    ]
    num_blocks = len(np.unique(quadratic.priors))
    # Fixed axes can follow neither a correlation nor single effects, as in a horseshoe.
    if (
        mixed
        or len(effects) <= min(4 * num_blocks, MAX_DENSE)
        or (num_blocks > 2 and len(effects) <= CHEAP_TO_FACTORISE)
    ):
        normal: Blocks | Factorised = factorise(parts)
    elif num_blocks <= _MAX_BLOCKS:
        normal = eliminate(quadratic)
    else:
        raise TooDenseError
    powers, *_, entries = zip(*parts, strict=True)
    weights = Weights(np.stack(powers), [m.triangle for m in mixed], np.array(entries))
    stretch, kinds = np.unique(scaling.stretch[effects], return_inverse=True, axis=0)
    return Conditional(effects, scaling.curves, stretch, kinds.ravel(), weights, normal)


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
    ends = np.vstack([start, bounded(climb_to_end(evaluate, starts, MAX_STEPS))])
    values = elbos(ends, fresh)[0]
    best = (values + SMALL_GAIN * (np.arange(len(ends)) == 0)).argmax()
    _, gradients = conditional.evaluate(density, ends[best] + ~is_scale * fresh)
    misses = (gradients + fresh)[:, ~is_scale]
    squares = np.mean((misses - np.median(misses, axis=0)) ** 2, axis=1)
    return ends[best], values[best], np.median(squares)
