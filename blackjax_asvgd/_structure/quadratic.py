"""The normal approximation of the effects, for any value of the scales.

Each term is replaced by its quadratic at one point. In w = D x the log density is then
the sum over *parts* of c(t) (b'w - w'Hw / 2), where only the weights c change.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blackjax_asvgd._structure.convexity import sparse_without_dips, without_dips
from blackjax_asvgd._structure.curvature import (
    MAX_DENSE,
    measure_curvature,
    measure_sum,
)
from blackjax_asvgd._structure.curves import Scaling
from blackjax_asvgd._structure.mixed import Mixed
from blackjax_asvgd._structure.scales import Structure
from blackjax_asvgd._structure.terms import Term


class Local(NamedTuple):
    """One term at the point, in the effects that it has."""

    effects: np.ndarray
    gradient: np.ndarray
    curvature: Any  # sparse
    # a, for a term that depends only on a'x. Its curvature a a' would be dense.
    summed: np.ndarray | None = None

    def diagonal(self) -> np.ndarray:
        return self.curvature.diagonal() if self.summed is None else self.summed**2


class Part(NamedTuple):
    powers: np.ndarray  # (curve,): the coefficients of log c
    information: np.ndarray  # b
    curvature: Any  # H, sparse
    entry: int = 0  # of a mixed prior's corner, by which c is multiplied


class Quadratic(NamedTuple):
    parts: Sequence[Part]
    # For each effect, the part that is its prior. The first is that of the priors that
    # have no scale, and stands in for flat ones.
    priors: np.ndarray
    # (sum, effect). The parts have a further row for each, after those of the effects.
    sums: np.ndarray


def expand(
    rng: np.random.Generator,
    term: Term,
    is_scale: np.ndarray,
    points: np.ndarray,
    steps: np.ndarray,
    last: Local | None,
    stays_sparse: bool,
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

    is_plain = len(effects) > MAX_DENSE and np.ptp(term.kinds[is_effect]) == 0
    if (
        is_plain
        and not stays_sparse
        and (a := measure_sum(respond, len(effects))) is not None
    ):
        return Local(effects, gradient, sparse.csr_array((len(a),) * 2), a / steps)
    guess = None
    if last and np.array_equal(last.effects, effects):
        guess = _between(last.curvature, steps)
    matrix = measure_curvature(rng, respond, term.kinds[is_effect], guess)
    if stays_sparse:
        sizes = np.bincount(term.kinds)[term.kinds[is_effect]]
        convex = sparse_without_dips(matrix, 2 * sizes < sizes.max(), term.grain**0.5)
    else:
        convex = without_dips(matrix)
    return Local(effects, gradient, _between(convex, 1 / steps))


def _between(matrix: Any, factors: np.ndarray) -> Any:
    return sparse.csr_array(matrix * factors * factors[:, None])


def gather_parts(
    structure: Structure, scaling: Scaling, terms: Sequence[Local], point: np.ndarray
) -> Quadratic:
    """Whatever has the same weight is one part, but priors stay apart from the data."""
    is_effect = ~structure.is_scale
    count, numbers = is_effect.sum(), np.cumsum(is_effect) - 1
    summing = [n for n, local in enumerate(terms) if local.summed is not None]
    size, sums = count + len(summing), np.zeros((len(summing), count))
    owners = _owners(structure, scaling, summing)
    fixed = np.zeros(len(scaling.curves.scales))
    parts: dict[Any, Part] = {}

    def add(
        is_prior: bool, powers: np.ndarray, information: Any, curvature: Any
    ) -> int:
        key = is_prior, *powers
        _, earlier, old, *_ = parts.get(key, (powers, 0, 0))
        parts[key] = Part(powers, earlier + information, old + curvature)
        return [*parts].index(key)

    add(True, fixed, np.zeros(size), sparse.csr_array((size, size)))
    priors = np.zeros(count, int)
    for number, (effects, gradient, curvature, a) in enumerate(terms):
        support = structure.terms[number].term.support
        if a is not None:
            sums[summing.index(number), numbers[effects]] = a
            unit = 1.0 * (np.arange(size) == count + summing.index(number))
            powers = 2 * scaling.roots[number][is_effect[support]][0]
            information = (gradient @ a / (a @ a) + a @ point[effects]) * unit
            add(False, powers, information, sparse.diags_array(unit, format="csr"))
            continue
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
    return Quadratic([*parts.values()], priors, sums)


def mixed_parts(
    mixed: Sequence[Mixed], is_effect: np.ndarray, stretch: np.ndarray
) -> Iterator[Part]:
    """In w = D x, a mixed prior's entries are divided by their effects' stretches."""
    start = 1
    for _, triangle, effects, informations, curvatures in mixed:
        size = len(triangle.base)
        entries = [
            0,
            *start + np.ravel_multi_index(np.tril_indices(size), (size, size)),
        ]
        start += size**2
        places = sparse.eye_array(len(is_effect), format="csr")[is_effect][:, effects]
        picks = [
            (powers, places * (stretch[effects] == powers).all(axis=1))
            for powers in np.unique(stretch[effects], axis=0)
        ]
        for entry, b, h in zip(entries, informations, curvatures, strict=True):
            for left, rows in picks:
                none = sparse.csr_array((rows.shape[0],) * 2)
                if b.any():
                    yield Part(-left, rows @ b, none, entry)
                for right, columns in picks:
                    if (matrix := rows @ h @ columns.T).count_nonzero():
                        yield Part(-left - right, 0 * (rows @ b), matrix, entry)


def _owners(structure: Structure, scaling: Scaling, summing: list[int]) -> np.ndarray:
    """Each coordinate's prior is its narrowest term, and among equals one with a scale.

    A term that has all effects is no prior, unless it has a scale and is flat at 0.
    """
    is_effect = ~structure.is_scale
    owners, sizes = np.full(len(is_effect), -1), np.full(len(is_effect), np.inf)
    for number, (term, *_) in enumerate(structure.terms):
        is_own = is_effect[term.support]
        if number in summing or (number == 0 and not term.is_flat[is_own].all()):
            continue
        size = is_own.sum() - scaling.roots[number].any(axis=1) / 2
        is_narrower = size < sizes[term.support]
        owners[term.support[is_narrower]] = number
        sizes[term.support[is_narrower]] = size[is_narrower]
    return owners
