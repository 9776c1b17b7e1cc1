"""Many effects given their weights, block by block, with no factorising.

The effects that share a prior are a block. Each block is normal given the earlier ones,
with the later ones summed out. Along axes that are found once, its precision is the sum
of its prior's and that of all else, so a change of weights only rescales the axes.
Here each point is a column, so that picking effects is quick.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from blackjax_asvgd._structure.curvature import MAX_ENTRIES, TooDenseError
from blackjax_asvgd._structure.dense import PullBack
from blackjax_asvgd._structure.quadratic import MAX_DENSE, Part, Quadratic

# The scale of fewer effects is so vague that it sets the width of the intercept. They
# come before the effects that have no scale.
_FEW = 100
_MAX_FILL = 10  # entries that summing out may make, for each that it removes
_FLOOR = 1e-12


class Spring(NamedTuple):
    """What some parts do to a block's axes, where all weights are 1."""

    stiffness: np.ndarray  # (axis, 1)
    pull: np.ndarray  # (axis, 1)
    anchors: np.ndarray  # earlier effects
    coupling: Any  # (axis, anchor)
    # (axis, part), or one row for all axes; each adds up to 1. The data acts through
    # the later blocks as springs in series do, so its weight is the harmonic mean of
    # theirs.
    mixture: np.ndarray

    def force(self, w: np.ndarray) -> np.ndarray:
        if len(self.anchors) == 0:
            return self.pull
        force = self.coupling @ w[self.anchors]
        return np.subtract(self.pull, force, out=force)


class Block(NamedTuple):
    effects: np.ndarray
    axes: Any  # (effect, axis), of unit precision where all weights are 1
    to_axes: Any  # the inverse
    springs: Sequence[Spring]

    def given(
        self, weights: np.ndarray, w: np.ndarray
    ) -> tuple[Any, Any, list[Any], list[Any]]:
        """The axes' means and variances, and each spring's weights and forces."""
        factors = [1 / (spring.mixture @ (1 / weights)) for spring in self.springs]
        forces = [spring.force(w) for spring in self.springs]
        variance = _weighted(factors, [spring.stiffness for spring in self.springs])
        np.reciprocal(variance, out=variance)
        mean = _weighted(factors, forces)
        mean *= variance
        return mean, variance, factors, forces


def _weighted(factors: Sequence[Any], terms: Sequence[Any]) -> np.ndarray:
    """The sum of their products. Those of rows and columns are one matrix product."""
    outer, products = [], []
    for factor, term in zip(factors, terms, strict=True):
        if len(factor) == term.shape[1] == 1:
            outer.append((factor, term))
        else:
            products.append(factor * term)
    if outer:
        rows, columns = zip(*outer, strict=True)
        products.append(np.dot(np.concatenate(columns, axis=1), np.concatenate(rows)))
    return reduce(operator.iadd, products)


def _over_axes(term: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The sum of their product's rows, as one row."""
    if term.shape[1] == 1:
        return term.T @ gradient
    return np.einsum("ap,ap->p", term, gradient)[None]


class Blocks(NamedTuple):
    each: Sequence[Block]
    log_volume: float  # of all axes

    @classmethod
    def of(cls, quadratic: Quadratic) -> "Blocks":
        blocks: list[Block] = []
        parts, order, log_volume = [*quadratic.parts], [*_ordered(quadratic)], 0.0
        is_left = np.ones(len(quadratic.priors), bool)
        while order:
            effects = order.pop()
            if len(effects) > MAX_DENSE and not _is_diagonal(_within(parts, effects)):
                order += np.array_split(effects, -(-len(effects) // MAX_DENSE))
                continue
            direct = np.unique(quadratic.priors[is_left])
            is_left[effects] = False
            own = quadratic.priors[effects[0]]
            block, parts, volume = _summed_out(parts, effects, is_left, own, direct)
            blocks, log_volume = [block, *blocks], log_volume + volume
        return cls(blocks, log_volume)

    def forward(
        self, weights: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, PullBack]:
        w, tape = np.empty_like(u), []
        log_jacobian = np.full(u.shape[1], self.log_volume)
        for block in self.each:
            mean, variance, *rest = block.given(weights, w)
            width, offset = np.sqrt(variance), u[block.effects]
            offset *= width
            place = mean + offset
            w[block.effects] = block.axes @ place
            log_jacobian += np.log(width, out=offset).sum(axis=0)
            tape.append((block, mean + place, variance, width, *rest))

        def pull_back(in_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """It overwrites its argument."""
            in_weights = 0
            for block, lever, variance, width, factors, forces in reversed(tape):
                in_force = block.axes.T @ in_w[block.effects]
                in_w[block.effects] = in_force * width
                in_force *= variance
                in_precision = -0.5 * (in_force * lever + variance)
                for spring, factor, force in zip(
                    block.springs, factors, forces, strict=True
                ):
                    if len(spring.anchors):
                        in_w[spring.anchors] -= spring.coupling.T @ (in_force * factor)
                    product = _over_axes if len(factor) == 1 else np.multiply
                    in_factor = product(force, in_force)
                    in_factor += product(spring.stiffness, in_precision)
                    in_weights += spring.mixture.T @ (in_factor * factor**2)
            return in_w, in_weights / weights

        return w, log_jacobian, pull_back

    def inverse(self, weights: np.ndarray, w: np.ndarray) -> np.ndarray:
        u = np.empty_like(w)
        for block in self.each:
            mean, variance, *_ = block.given(weights, w)
            offset = block.to_axes @ w[block.effects] - mean
            u[block.effects] = offset / np.sqrt(variance)
        return u


def _ordered(quadratic: Quadratic) -> Iterator[np.ndarray]:
    """Small before large, and diagonal ones last, since summing them out is cheap."""
    total: Any = sum(part.curvature for part in quadratic.parts)
    degrees = np.diff(total.indptr)

    def rank(prior: int) -> tuple[float, bool]:
        effects = np.flatnonzero(quadratic.priors == prior)
        size = _with_ancestors(quadratic, prior) if prior else max(len(effects), _FEW)
        return size, _is_diagonal(total[effects][:, effects])

    for prior in sorted(np.unique(quadratic.priors), key=rank):
        effects = np.flatnonzero(quadratic.priors == prior)
        if len(effects) > MAX_DENSE:  # neighbours together, so that a piece has few
            within = sparse.csr_array(total[effects][:, effects])
            effects = effects[reverse_cuthill_mckee(within, symmetric_mode=True)]
        # One that touches many others would, if summed out first, join them all.
        yield effects[np.argsort(~_is_hub(degrees[effects]), kind="stable")]


def _with_ancestors(quadratic: Quadratic, prior: int) -> int:
    """How many effects have this prior, or are scaled ones that it depends on.

    So a block comes after those, as a level does after its trend. Otherwise a tight
    prior would seem to pin the level down, when it only ties it to the trend.
    """
    family = [prior]
    for member in family:
        is_touched = quadratic.parts[member].curvature.diagonal() != 0
        family += {*np.unique(quadratic.priors[is_touched])} - {0, *family}
    return int(np.isin(quadratic.priors, family).sum())


def _is_hub(degrees: np.ndarray) -> np.ndarray:
    return degrees > np.median(degrees) + MAX_DENSE


def _within(parts: Sequence[Part], effects: np.ndarray) -> Any:
    return sum(part.curvature[effects][:, effects] for part in parts)


def _is_diagonal(matrix: Any) -> bool:
    return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))


def _summed_out(
    parts: Sequence[Part],
    effects: np.ndarray,
    is_earlier: np.ndarray,
    own: int,
    direct: np.ndarray,
) -> tuple[Block, list[Part], float]:
    """The last block, the parts with it tied to the earlier ones, and its log volume.

    The ``direct`` parts are the priors of it and of those.
    """
    rows = {n: part.curvature[effects] for n, part in enumerate(parts)}
    rows = {
        n: row
        for n, row in rows.items()
        if n == own or row.nnz or parts[n].pull[effects].any()
    }
    is_touched = sum(abs(row).sum(axis=0) for row in rows.values()) > 0
    anchors = np.flatnonzero(is_earlier & is_touched)
    inner = {n: row[:, effects] for n, row in rows.items()}
    axes, to_axes, log_volume = _axes(sum(inner.values()), inner[own])
    inner = {n: axes.T @ (matrix @ axes) for n, matrix in inner.items()}
    across = {n: axes.T @ _like(axes, row[:, anchors]) for n, row in rows.items()}
    pulls = {n: parts[n].pull[effects] @ axes for n in rows}

    shares = np.zeros((len(parts), len(effects)))
    for n in rows:
        shares[n] = np.maximum(inner[n].diagonal(), _FLOOR)
    shares /= shares.sum(axis=0)
    springs, others = [], [n for n in rows if n not in direct]
    for members in filter(None, [*([n] for n in rows if n in direct), others]):
        mixture = shares * np.isin(np.arange(len(parts)), members)[:, None]
        stiffness = mixture.sum(axis=0)
        coupling, pull = (_total(each, members) for each in (across, pulls))
        is_used = abs(coupling).sum(axis=0) > 0
        coupling = _quick(coupling[:, is_used])
        mixture = (mixture / stiffness).T[: 1 if len(members) == 1 else None]
        springs.append(
            Spring(
                stiffness[:, None], pull[:, None], anchors[is_used], coupling, mixture
            )
        )

    # The tie is: axes = mean - slope anchors.
    mean, slope, tied = sum(pulls.values()), sum(across.values()), [*parts]
    product = _product_with(slope)
    for n in rows:
        half = product(inner[n] @ slope / 2 - across[n])
        change = _placed(half + half.T, anchors, len(is_earlier))
        pull = parts[n].pull.copy()
        pull[anchors] -= mean @ across[n] + (pulls[n] - inner[n] @ mean) @ slope
        tied[n] = Part(parts[n].powers, pull, parts[n].curvature + change)
    return Block(effects, _quick(axes), _quick(to_axes), springs), tied, log_volume


def _placed(matrix: Any, places: np.ndarray, size: int) -> Any:
    """As those rows and columns of a larger, sparse one. The places are in order."""
    counts = np.zeros(size + 1, int)
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        entries = matrix.data, places[matrix.indices]
        counts[places + 1] = np.diff(matrix.indptr)
    else:  # SciPy would take long to look for zeros
        entries = matrix.ravel(), np.tile(places, len(places))
        counts[places + 1] = len(places)
    return sparse.csr_array((*entries, counts.cumsum()), (size, size))


def _total(arrays: dict[int, Any], members: Sequence[int]) -> Any:
    return sum(arrays[n] for n in members)


def _product_with(slope: Any) -> Callable[[Any], Any]:
    """From A to A' slope, which says how the anchors are joined once the axes are gone.

    Each level of a crossed factor would join many levels of the other, and the cost
    would grow with the square of their number. So only the hubs stay joined to all.
    """
    count = slope.shape[1]
    if not sparse.issparse(slope):
        if count**2 > MAX_ENTRIES:
            raise TooDenseError
        return lambda matrix: matrix.T @ slope
    is_linked = slope != 0
    if (
        count <= MAX_DENSE
        or np.sum(is_linked.sum(axis=1) ** 2) <= _MAX_FILL * slope.nnz
    ):
        return lambda matrix: matrix.T @ slope
    is_busy = _is_hub(is_linked.sum(axis=0))
    busy, idle = (sparse.diags_array(1.0 * mask) for mask in (is_busy, ~is_busy))

    def product(matrix: Any) -> Any:
        diagonal = sparse.diags_array((matrix * slope).sum(axis=0) * ~is_busy)
        return matrix.T @ (slope @ busy) + (matrix @ busy).T @ (slope @ idle) + diagonal

    return product


def _quick(matrix: Any) -> Any:
    """A sparse product has an overhead, which a small or full matrix does not repay."""
    if sparse.issparse(matrix) and np.prod(matrix.shape) < _FEW**2 + 8 * matrix.nnz:
        return matrix.toarray()
    return matrix


def _like(example: Any, matrix: Any) -> Any:
    return matrix if sparse.issparse(example) else matrix.toarray()


def _axes(total: Any, own: Any) -> tuple[Any, Any, float]:
    """In which the first is the identity and the second is diagonal."""
    sizes = np.sqrt(np.abs(total.diagonal()))
    sizes[sizes == 0] = 1
    if _is_diagonal(total):
        axes, inverse = (sparse.diags_array(sizes**p, format="csr") for p in (-1, 1))
        return axes, inverse, -np.log(sizes).sum()
    values, axes = np.linalg.eigh(total.toarray() / sizes / sizes[:, None])
    axes = axes / np.sqrt(np.maximum(np.abs(values), _FLOOR)) / sizes[:, None]
    axes = axes @ np.linalg.eigh(axes.T @ (own @ axes))[1]
    # Rounding would choose the signs, and mirror the draws. Axes are often symmetric,
    # so they are turned toward a direction that is not.
    axes *= np.copysign(1, np.log1p(np.arange(1, len(axes) + 1)) @ axes)
    return axes, np.linalg.inv(axes), np.linalg.slogdet(axes)[1]
