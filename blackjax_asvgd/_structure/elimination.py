"""Building the blocks: sparse Gaussian elimination, from the last block to the first.

Summing a block out leaves the Schur complement on its parents. Each part of the
density keeps its own share of that, so that it can still be weighted by itself.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from blackjax_asvgd._structure.arrays import quick
from blackjax_asvgd._structure.blocks import Block, Blocks, Potential
from blackjax_asvgd._structure.curvature import MAX_DENSE, MAX_ENTRIES, TooDenseError
from blackjax_asvgd._structure.quadratic import Part, Quadratic

# The scale of fewer effects is so vague that it sets the width of the intercept. They
# come before the effects that have no scale.
_FEW = 100
_MAX_FILL = 10  # entries that summing out may make, for each that it removes
# If the data has less than this share of an effect's precision, the effect follows its
# neighbours in the same way whatever the scales are.
_HARDLY_INFORMED = 0.05
_WORTH_A_BLOCK = 0.25  # a share of the effects. Fewer would leave the rest too dense.
_FLOOR = 1e-12  # under a precision of 1, so that a flat axis stays finite


def eliminate(quadratic: Quadratic) -> Blocks:
    blocks: list[Block] = []
    parts, order, log_volume = [*quadratic.parts], [*_ordered(quadratic)], 0.0
    priors, sums = quadratic.priors, quadratic.sums
    is_left = np.ones(len(priors) + len(sums), bool)
    while order:
        effects = order.pop()
        is_summed = sums[:, effects].any()
        if len(effects) > MAX_DENSE and (
            is_summed or not _is_diagonal(_within(parts, effects))
        ):
            is_fine = _hardly_informed(parts, effects, priors[effects[0]], is_left)
            if is_fine.mean() > _WORTH_A_BLOCK and not is_summed:
                order += [effects[~is_fine], effects[is_fine]]
            else:
                order += np.array_split(effects, -(-len(effects) // MAX_DENSE))
            continue
        if is_summed:
            parts = _out_of_the_sums(parts, sums, effects, is_left)
        direct, own = np.unique(priors[is_left[: len(priors)]]), priors[effects[0]]
        is_left[effects] = False
        block, parts, volume = _summed_out(parts, effects, is_left, own, direct)
        blocks = [block._replace(sums=sums[:, effects]), *blocks]
        log_volume += volume
    return Blocks(blocks, log_volume)


def _hardly_informed(
    parts: Sequence[Part], effects: np.ndarray, own: int, is_left: np.ndarray
) -> np.ndarray:
    """Such effects, no two of them neighbours, which as a block need no dense axes.

    In a series they are every second one, and then every second of the rest.
    """
    rows = sum(part.curvature[effects] for part in parts)
    within = sparse.csr_array(rows[:, effects])  # type: ignore[index]
    prior = parts[own].curvature.diagonal()[effects]
    is_fine = prior > (1 - _HARDLY_INFORMED) * within.diagonal()
    is_fine &= (rows != 0) @ is_left.astype(int) <= _MAX_FILL
    for effect, neighbours in enumerate(np.split(within.indices, within.indptr[1:-1])):
        if is_fine[effect]:
            is_fine[neighbours[neighbours > effect]] = False
    return is_fine


def _out_of_the_sums(
    parts: Sequence[Part], sums: np.ndarray, effects: np.ndarray, is_left: np.ndarray
) -> list[Part]:
    """Each sum becomes that of the earlier effects alone, and these stand beside it."""
    count, size = sums.shape[1], sum(sums.shape)
    own = np.pad(sums * np.isin(np.arange(count), effects), ((0, 0), (0, len(sums))))
    change = sparse.diags_array(1.0 * is_left) + sparse.vstack(
        [sparse.csr_array((count, size)), own]
    )
    return [
        Part(powers, information @ change, sparse.csr_array(change.T @ matrix @ change))
        for powers, information, matrix, _ in parts
    ]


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
        is_touched = (
            quadratic.parts[member].curvature.diagonal()[: len(quadratic.priors)] != 0
        )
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
        if n == own or row.nnz or parts[n].information[effects].any()
    }
    is_touched = sum(abs(row).sum(axis=0) for row in rows.values()) > 0
    parents = np.flatnonzero(is_earlier & is_touched)
    inner = {n: row[:, effects] for n, row in rows.items()}
    axes, to_axes, log_volume = _axes(sum(inner.values()), inner[own])
    inner = {n: axes.T @ (matrix @ axes) for n, matrix in inner.items()}
    across = {n: axes.T @ _like(axes, row[:, parents]) for n, row in rows.items()}
    informations = {n: parts[n].information[effects] @ axes for n in rows}

    shares = np.zeros((len(parts), len(effects)))
    for n in rows:
        shares[n] = np.maximum(inner[n].diagonal(), _FLOOR)
    shares /= shares.sum(axis=0)
    potentials, others = [], [n for n in rows if n not in direct]
    for members in filter(None, [*([n] for n in rows if n in direct), others]):
        own_shares = shares * np.isin(np.arange(len(parts)), members)[:, None]
        precision = own_shares.sum(axis=0)
        coupling, information = (
            _total(each, members) for each in (across, informations)
        )
        is_used = abs(coupling).sum(axis=0) > 0
        coupling = quick(coupling[:, is_used])
        own_shares = (own_shares / precision).T[: 1 if len(members) == 1 else None]
        potentials.append(
            Potential(
                precision[:, None],
                information[:, None],
                parents[is_used],
                coupling,
                own_shares,
            )
        )

    # The tie is: axes = mean - slope parents.
    mean, slope, tied = sum(informations.values()), sum(across.values()), [*parts]
    product = _product_with(slope)
    for n in rows:
        half = product(inner[n] @ slope / 2 - across[n])
        change = _placed(half + half.T, parents, len(is_earlier))
        information = parts[n].information.copy()
        information[parents] -= (
            mean @ across[n] + (informations[n] - inner[n] @ mean) @ slope
        )
        tied[n] = Part(parts[n].powers, information, parts[n].curvature + change)
    return (
        Block(effects, quick(axes), quick(to_axes), potentials, int(own)),
        tied,
        log_volume,
    )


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
    """From A to A' slope, which says how the parents are joined once the axes are gone.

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
