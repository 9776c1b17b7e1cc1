"""The normal approximation of the effects, for any value of the scales.

Each term is replaced by its quadratic at one point. In w = D x the log density is then
the sum over *parts* of c(t) (b'w - w'Hw / 2), where only the weights c change.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blackjax_asvgd._structure.curvature import measure_curvature
from blackjax_asvgd._structure.curves import Scaling
from blackjax_asvgd._structure.scales import Structure
from blackjax_asvgd._structure.terms import Term

MAX_DENSE = 256  # effects, in a matrix that is factorised


class Local(NamedTuple):
    """One term at the point, in the effects that it has."""

    effects: np.ndarray
    gradient: np.ndarray
    curvature: Any  # sparse


class Part(NamedTuple):
    powers: np.ndarray  # (curve,): the coefficients of log c
    information: np.ndarray  # b
    curvature: Any  # H, sparse


class Quadratic(NamedTuple):
    parts: Sequence[Part]
    # For each effect, the part that is its prior. The first is that of the priors that
    # have no scale, and stands in for flat ones.
    priors: np.ndarray


def expand(
    rng: np.random.Generator,
    term: Term,
    is_scale: np.ndarray,
    points: np.ndarray,
    steps: np.ndarray,
    last: Local | None,
) -> Local:
    """Averaged over rows of ``points``. ``last`` is the term in an earlier round."""
    is_effect, here = ~is_scale[term.support], points[:, term.support]
    effects = term.support[is_effect]
    if len(effects) == 0:
        return Local(effects, np.zeros(0), sparse.csr_array((0, 0)))
    gradient, steps = term.gradient(here).mean(axis=0)[is_effect], steps[effects]

    def respond(directions: np.ndarray) -> np.ndarray:
        rows = np.tile(here, (len(directions), 1, 1))
        rows[..., is_effect] += steps * directions[:, None]
        moved = term.gradient(rows).mean(axis=1)[:, is_effect]
        return np.nan_to_num(steps * (gradient - moved))

    guess = None
    if last and np.array_equal(last.effects, effects):
        guess = _between(last.curvature, steps)
    matrix = measure_curvature(rng, respond, term.kinds[is_effect], guess)
    return Local(effects, gradient, _between(_without_dips(matrix), 1 / steps))


def _between(matrix: Any, factors: np.ndarray) -> Any:
    return sparse.csr_array(matrix * factors * factors[:, None])


def _without_dips(matrix: Any) -> Any:
    """A term that curves upwards here does not near by, so only the size counts."""
    if matrix.shape[0] > MAX_DENSE:
        return matrix + sparse.diags_array(np.maximum(-2 * matrix.diagonal(), 0))
    values, axes = np.linalg.eigh(matrix.toarray())
    if values[0] >= -1e-9 * values[-1]:
        return matrix
    return sparse.csr_array(axes * np.abs(values) @ axes.T)


def gather_parts(
    structure: Structure, scaling: Scaling, terms: Sequence[Local], point: np.ndarray
) -> Quadratic:
    """Whatever has the same weight is one part, but priors stay apart from the data."""
    is_effect = ~structure.is_scale
    size, numbers = is_effect.sum(), np.cumsum(is_effect) - 1
    owners = _owners(structure, scaling)
    fixed = np.zeros(len(scaling.curves.scales))
    parts: dict[Any, Part] = {}

    def add(
        is_prior: bool, powers: np.ndarray, information: Any, curvature: Any
    ) -> int:
        key = is_prior, *powers
        _, earlier, old = parts.get(key, (powers, 0, 0))
        parts[key] = Part(powers, earlier + information, old + curvature)
        return [*parts].index(key)

    add(True, fixed, np.zeros(size), sparse.csr_array((size, size)))
    priors = np.zeros(size, int)
    for number, (effects, gradient, curvature) in enumerate(terms):
        support = structure.terms[number].term.support
        entries = curvature.tocoo()
        own, information = numbers[effects], gradient + curvature @ point[effects]
        is_prior = bool((owners[effects] == number).any())
        roots, labels = np.unique(
            scaling.roots[number][is_effect[support]], axis=0, return_inverse=True
        )
        labels = labels.ravel()  # NumPy 2.0.0 makes them a column
        pairs = labels[entries.row] * len(roots) + labels[entries.col]
        for pair in np.union1d(pairs, np.arange(len(roots)) * (len(roots) + 1)):
            first, second = divmod(pair, len(roots))
            is_in, is_on = pairs == pair, (labels == first) & (first == second)
            indices = own[entries.row[is_in]], own[entries.col[is_in]]
            matrix = sparse.csr_array((entries.data[is_in], indices), (size, size))
            vector = np.bincount(own, information * is_on, size)
            part = add(is_prior, roots[first] + roots[second], vector, matrix)
            priors[own[is_on & (owners[effects] == number)]] = part
    return Quadratic([*parts.values()], priors)


def _owners(structure: Structure, scaling: Scaling) -> np.ndarray:
    """Each coordinate's prior is its narrowest term, and among equals one with a scale.

    A term that has all effects is no prior, unless it has a scale and is flat at 0.
    """
    is_effect = ~structure.is_scale
    owners, sizes = np.full(len(is_effect), -1), np.full(len(is_effect), np.inf)
    for number, (term, *_) in enumerate(structure.terms):
        is_own = is_effect[term.support]
        if number == 0 and not term.is_flat[is_own].all():
            continue
        size = is_own.sum() - scaling.roots[number].any(axis=1) / 2
        is_narrower = size < sizes[term.support]
        owners[term.support[is_narrower]] = number
        sizes[term.support[is_narrower]] = size[is_narrower]
    return owners
