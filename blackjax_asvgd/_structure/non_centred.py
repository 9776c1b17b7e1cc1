"""Finding innovations, from the gradients of the term that mixes them.

Such a term is g(R(t)^-1 x). Where x = 0 it does not depend on t, and its gradient is
R(t)^-T g'(0). So R(t)' times the gradient is the same for all t, which is a linear
equation in R. Few entries must explain all groups, and only the right layout lets them.
"""

from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from blackjax_asvgd._basics import mark_failures
from blackjax_asvgd._structure.drivers import are_drivers, find_loadings
from blackjax_asvgd._structure.innovations import Innovations
from blackjax_asvgd._structure.layouts import Layout, layouts
from blackjax_asvgd._structure.scales import NEGLIGIBLE
from blackjax_asvgd._structure.terms import Term, Terms
from blackjax_asvgd._structure.triangle import (
    MAX_PARAMETERS,
    MAX_SIZE,
    near_the_origin,
    tabulate,
)

_MIN_EFFECTS = 4  # of a kind, so that there are more equations than unknowns
_ASIDE = 0.1  # where the other effects are put for a second set of equations
_VANISHED = -20.0  # a logit or a log, at which a positive persistence is 0
_NOTHING = 1e-7  # as a share: well above what is left of it there

# With the indices of the effects that the term does not depend on, once centred.
_Found = tuple[Innovations, np.ndarray]


def centre(rng: np.random.Generator, terms: Terms) -> tuple[list[Innovations], Terms]:
    """With the terms as functions of the centred effects, if there are any such."""
    found: list[Innovations] = []
    unseen = []  # pairs of a term and the effects that it does not have, once centred
    for term in terms.each:
        for each, absent in _innovations_in(rng, terms, term):
            if not any(np.isin(each.grid, other.grid).any() for other in found):
                found.append(each)
                unseen.append((term, absent))
    if not found:
        return found, terms
    # The priors of one grid's effects become one term, which gets its Jacobian too.
    sources, owners = np.arange(len(terms.each[0].weights)), []
    for each in found:
        priors = [
            t.weights.argmax()
            for t in terms.each
            if np.isin(each.grid, t.support).any()
            and not np.isin(each.triangle.curves.scales, t.support).any()
        ]
        if not priors:
            return [], terms
        sources[priors] = sources[priors[0]]
        owners.append(priors[0])

    def density(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position, total, pull_backs, joined = rows, 0, [], weights[sources]
        for each, owner in zip(found, owners, strict=True):
            position, log_jacobian, pull_back = each.forward(position)
            total += joined[owner] * log_jacobian
            pull_backs.append((pull_back, joined[owner]))
        values, gradients = terms.density(position, joined)
        for pull_back, weight in reversed(pull_backs):
            gradients = pull_back(gradients, weight)
        for term, absent in unseen:  # their rounding errors would pass for a structure
            if np.array_equal(weights, term.weights):
                gradients[:, absent] = 0
        return mark_failures(values + total, gradients)

    # One kind for a series, or else for each effect of a group, whether or not it has
    # data. So one gradient measures all groups.
    labels = terms.kinds * (MAX_SIZE + 1)
    for grid, *_ in found:
        steps = np.arange(grid.shape[1]) * (grid.shape[1] <= MAX_SIZE)
        labels[grid] = labels[grid[0, -1]] + steps
    return found, terms.of_another(density, sites=labels)


def _innovations_in(
    rng: np.random.Generator, terms: Terms, term: Term
) -> Iterator[_Found]:
    """Indices count along the term's support, but not in what it yields."""
    if np.bincount(term.kinds).max() < _MIN_EFFECTS or len({*term.is_flat}) == 1:
        return  # it needs parameters, which are flat, and effects that are not
    # Effects that no data informs are not in the term, but have a place in a layout.
    kinds = terms.kinds_by([other for other in terms.each if other is not term])
    support = np.flatnonzero(np.isin(kinds, kinds[term.support]))
    term, kinds = Term(terms, term.weights, support), kinds[support]
    sizes = np.bincount(kinds)[kinds]
    is_idle, changes = _idle_parameters(rng, term, kinds)
    is_left = np.isin(kinds, np.setdiff1d(kinds[changes.any(axis=0)], kinds[is_idle]))
    while is_left.any():
        is_own = kinds == kinds[np.argmax(sizes * is_left)]
        is_acting = changes[:, is_own].any(axis=1)
        is_related = is_left & np.isin(kinds, kinds[changes[is_acting].any(axis=0)])
        for is_member in (is_related, is_own)[: 1 + (is_related != is_own).any()]:
            scales = np.flatnonzero(is_idle)[changes[:, is_member].any(axis=1)]
            is_aside = ~is_idle & ~is_related
            few = np.flatnonzero(is_related & (sizes < is_own.sum()))
            if found := _fitted(rng, term, kinds, scales, is_member, is_aside, few):
                yield found
                break
        is_left &= ~is_member


def _idle_parameters(
    rng: np.random.Generator, term: Term, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those with no gradient while the effects are 0, and the gradients each changes.

    The first value of a series may have none at the origin either, but has one once the
    persistence has moved, and by itself it changes nothing.
    """
    base, sizes = np.zeros(len(kinds)), np.bincount(kinds)[kinds]
    for _ in range(2):
        gradient = term.gradient(base)
        # In balanced data a few effects have none by chance.
        is_mostly = 2 * np.bincount(kinds, gradient == 0)[kinds] > sizes
        is_idle = (gradient == 0) & is_mostly & (sizes <= MAX_PARAMETERS)
        if not 0 < is_idle.sum() <= 2 * MAX_PARAMETERS:
            return is_idle & False, np.zeros((0, len(base)), bool)
        nudges = np.arange(len(base)) == np.flatnonzero(is_idle)[:, None]
        nudged = term.gradient(base + nudges / 4)
        changes = (gradient != 0) & ~np.isclose(
            nudged, gradient, term.grain ** (2 / 3), 0
        )
        base[is_idle] = changes.any(axis=1) * near_the_origin(rng, is_idle.sum())
    is_idle[is_idle] = is_acting = changes.any(axis=1)
    return is_idle, changes[is_acting]


def _fitted(
    rng: np.random.Generator,
    term: Term,
    kinds: np.ndarray,
    scales: np.ndarray,
    is_member: np.ndarray,
    is_aside: np.ndarray,
    few: np.ndarray,
) -> _Found | None:
    """The ``few`` are mixed too. Each may be a series' start, or may drive it."""
    members, tolerance = np.flatnonzero(is_member), term.grain ** (1 / 3)
    points = np.outer([0, _ASIDE], is_aside * rng.uniform(-1, 1, len(is_aside)))

    def gradients(parameters: np.ndarray) -> np.ndarray:
        rows = np.tile(points, (len(parameters), 1, 1))
        rows[..., scales] = parameters[:, None]
        return term.gradient(rows)

    # R is taken to be the identity where nothing is mixed: at 0, or at one far end.
    is_single = np.bincount(kinds)[kinds[scales]] == 1
    unmixed = _VANISHED * np.vstack([0 * scales, np.eye(len(scales))[is_single]])
    nearby = near_the_origin(rng, len(scales))
    moved, *references = gradients(np.vstack([nearby, unmixed]))
    logs = np.log(np.abs(moved / references[0])[-1, members])
    if len(np.unique(np.round(logs[np.isfinite(logs)] / tolerance))) <= len(scales):
        return None  # they only stretch
    candidates = [*layouts(members, kinds[members])]
    trials = sorted(_trials(candidates, moved, references, tolerance))

    def measure(number: int, layout: Layout, parameters: np.ndarray) -> np.ndarray:
        found = [layout.solve(g, references[number]) for g in gradients(parameters)]
        return np.stack([r if miss < tolerance else np.nan * r for r, miss in found])

    measures = [partial(measure, *trial[1:]) for trial in trials]
    if (best := tabulate(rng, measures, term.support[scales])) is None:
        return None
    triangle, (_, number, layout) = best[0], trials[best[1]]
    at_rest, mixing = np.zeros((2, len(kinds)))
    at_rest[scales], mixing[scales] = unmixed[number], nearby
    loadings = find_loadings(term, at_rest, np.setdiff1d(members, few), few)
    if is_member[few[loadings.any(axis=0)]].any():
        return None  # it acts on later steps by itself, so it is no first value
    gain = layout.solve(moved, references[number])[0][-1, -1]
    drives = are_drivers(term, mixing, few, gain * loadings)
    grid, drivers = term.support[layout.grid], term.support[few[drives]]
    found = Innovations(grid, triangle, drivers, loadings[layout.grid][..., drives])

    points += is_member * rng.uniform(-_ASIDE, _ASIDE, points.shape)
    sizes = np.abs(gradients(unmixed[[number]])[0][:, members]).max(axis=0)
    absent = term.support[members[sizes <= _NOTHING * sizes.max()]]
    return found, np.append(absent, drivers)


def _trials(
    candidates: list[Layout],
    moved: np.ndarray,
    references: list[np.ndarray],
    tolerance: float,
) -> Iterator[tuple[float, int, Layout]]:
    """For each reference that a layout explains: the error, its number, the layout."""
    for number, reference in enumerate(references):
        solved = [layout.solve(moved, reference) for layout in candidates]
        # R is singular if it is an sd that has vanished, and not what mixes.
        errors = np.array(
            [
                miss if abs(r.diagonal()).min() > NEGLIGIBLE else np.inf
                for r, miss in solved
            ]
        )
        if (least := errors.min(initial=np.inf)) < tolerance:
            # A larger R fits as well as the right one, up to rounding.
            fitting = compress(candidates, errors < 10 * least + tolerance**2)
            yield least, number, min(fitting, key=lambda layout: layout.size)
