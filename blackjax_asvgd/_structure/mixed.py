"""Normal priors whose precision Q(t) is mixed by parameters, and how they are found.

The last few effects that interact are one group, or the end of a series. Their corner
of Q is R' R, for a small triangular R(t). All of Q then repeats the corner's entries,
also where it joins the effects to their means. So for constant H and b the term is

    sum over the entries e of R' R, and e = 1, of  e(t) (b_e' x - x' H_e x / 2)

and a regression on a few values of t finds those.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blackjax_asvgd._structure.curvature import measure_curvature
from blackjax_asvgd._structure.scales import NEGLIGIBLE
from blackjax_asvgd._structure.terms import Term, Terms
from blackjax_asvgd._structure.triangle import (
    MAX_PARAMETERS,
    MAX_SIZE,
    Triangle,
    near_the_origin,
    tabulate,
)

_AS_LARGE = 0.75  # of the largest kind. Smaller ones are means or parameters.
_SPARE = 3  # values of t beyond the unknowns, which show whether the regression holds


class Mixed(NamedTuple):
    weights: np.ndarray  # those that pick its term
    triangle: Triangle
    effects: np.ndarray  # their indices
    # For 1, and for each entry of R' R on or below the diagonal:
    informations: np.ndarray  # b
    curvatures: Sequence[Any]  # H, sparse

    def diagonal(self, point: np.ndarray) -> np.ndarray:
        """Of Q, at the parameters in that point."""
        root = self.triangle.at(point[:, None])[0][..., 0]
        entries = np.append(1, (root.T @ root)[np.tril_indices(len(root))])
        return entries @ [matrix.diagonal() for matrix in self.curvatures]


def find_mixed(rng: np.random.Generator, terms: Terms, term: Term) -> Mixed | None:
    """Indices count along the term's support, but not in what it returns."""
    # A group's slope may have no data, so the effects' own terms must not part them.
    most = term.support[_sizes(term.kinds)[1]]
    others = [each for each in terms.each if not np.isin(most, each.support).any()]
    sizes, is_large = _sizes(terms.kinds_by(others)[term.support])
    tried = np.flatnonzero(~is_large & (sizes <= MAX_PARAMETERS))
    if not 0 < len(tried) <= 2 * MAX_PARAMETERS or is_large.sum() == 1:
        return None
    probe, base = _Probe(term, tried), near_the_origin(rng, len(tried))
    (last,) = probe.responses(base[None], probe.units(np.flatnonzero(is_large)[-1:]))[0]
    is_linked = np.abs(last) > term.grain ** (1 / 3) * np.abs(last[is_large][-1])
    corner = np.flatnonzero(is_large & is_linked)
    if not 1 < len(corner) <= MAX_SIZE or not _is_a_prior(rng, term, is_large):
        return None

    nudges = np.eye(len(base) + 1, len(base), -1) / 2  # past 0, where signs change
    corners = probe.corners(base - nudges, corner)
    is_scale = ~np.isclose(corners[1:], corners[0], NEGLIGIBLE, 0).all(axis=(1, 2))
    if not (is_scale.any() and np.ptp(_correlations(corners), 0).max() > NEGLIGIBLE):
        return None  # they only weight and stretch
    probe, orders = _Probe(term, tried[is_scale]), (corner, corner[::-1])
    found = tabulate(rng, [*map(probe.roots, orders)], term.support[probe.scales])
    return found and _regressed(rng, probe, orders[found[1]], found[0])


def _sizes(kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each coordinate's kind, and whether that is among the largest."""
    sizes = np.bincount(kinds)[kinds]
    return sizes, sizes >= _AS_LARGE * sizes.max()


def _is_a_prior(rng: np.random.Generator, term: Term, is_large: np.ndarray) -> bool:
    """Whether it is symmetric about 0 or quadratic, and so can be measured at 0."""
    x = is_large * rng.uniform(-1, 1, len(is_large))
    behind, here, ahead = term.gradient(np.outer([-1, 0, 1], x))[:, is_large]
    bend, slope = map(np.linalg.norm, (ahead - 2 * here + behind, ahead - behind))
    return bool(bend < term.grain**0.5 * slope)


def _correlations(matrices: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    return matrices / sizes[..., None] / sizes[..., None, :]


class _Probe(NamedTuple):
    """It measures the term where its effects are 0, for rows of its parameters."""

    term: Term
    scales: np.ndarray

    def units(self, indices: np.ndarray) -> np.ndarray:
        return 1.0 * (np.arange(len(self.term.support)) == indices[:, None])

    def gradients(self, parameters: np.ndarray, effects: np.ndarray) -> np.ndarray:
        rows = np.tile(effects, (len(parameters), 1, 1))
        rows[..., self.scales] = parameters[:, None]
        return self.term.gradient(rows)

    def responses(self, parameters: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Q times each direction."""
        step = np.exp2(np.round(np.log2(self.term.grain) / 4))
        found = self.gradients(
            parameters, step * np.vstack([0 * directions[0], directions])
        )
        return (found[:, :1] - found[:, 1:]) / step

    def corners(self, parameters: np.ndarray, corner: np.ndarray) -> np.ndarray:
        return self.responses(parameters, self.units(corner))[..., corner]

    def roots(self, corner: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Cholesky factors from the last row up. A row is 0 if no rank is left."""

        def measure(parameters: np.ndarray) -> np.ndarray:
            rest = self.corners(parameters, corner)
            roots, noise = np.zeros_like(rest), 100 * self.term.grain * np.abs(rest)
            for i in reversed(range(len(corner))):
                pivot, has_rank = rest[:, i, i, None], ~(rest <= noise)[:, i, i, None]
                roots[:, i, : i + 1] = np.where(
                    has_rank, rest[:, i, : i + 1] / np.sqrt(pivot), 0
                )
                rest = rest - roots[:, i, :, None] * roots[:, i, None]
            return roots

        return measure


def _regressed(
    rng: np.random.Generator, probe: _Probe, corner: np.ndarray, triangle: Triangle
) -> Mixed | None:
    term, lower = probe.term, np.tril_indices(len(corner))
    effects = np.delete(np.arange(len(term.support)), probe.scales)
    parameters = rng.uniform(-1, 1, (len(lower[0]) + 1 + _SPARE, len(probe.scales)))
    entries = np.c_[
        np.ones(len(parameters)), probe.corners(parameters, corner)[:, *lower]
    ]

    def measured(row: np.ndarray) -> Any:
        """[H b], as one row."""

        def respond(steps: np.ndarray) -> np.ndarray:
            directions = np.zeros((len(steps), len(term.support)))
            directions[:, effects] = steps
            return np.nan_to_num(probe.responses(row[None], directions)[0][:, effects])

        matrix = measure_curvature(
            rng, respond, term.kinds[effects], None, term.grain ** (1 / 3)
        )
        gradient = probe.gradients(row[None], np.zeros((1, len(term.support))))
        return sparse.hstack([matrix, gradient[0].T[effects]]).reshape(1, -1)

    found = sparse.vstack([measured(row) for row in parameters]).tocoo()
    cells, columns = np.unique(found.col, return_inverse=True)
    table = sparse.coo_array((found.data, (found.row, columns))).toarray()
    if not (np.isfinite(table).all() and np.isfinite(entries).all()):
        return None
    units = np.linalg.norm(entries, axis=0) + 1e-300
    slopes = (
        np.linalg.lstsq(entries / units, table, term.grain ** (2 / 3))[0]
        / units[:, None]
    )
    if np.linalg.norm(entries @ slopes - table) > NEGLIGIBLE * np.linalg.norm(table):
        return None
    # Most are whole numbers, and their rounding errors would show in a funnel's neck.
    whole = np.round(slopes)
    noise = term.grain**0.5 * np.linalg.norm(table, axis=0) / units[:, None]
    slopes = np.where(np.abs(slopes - whole) < noise, whole, slopes)
    size, indices = len(effects), np.divmod(cells, len(effects) + 1)
    matrices = [sparse.csr_array((row, indices), (size, size + 1)) for row in slopes]
    for matrix in matrices:
        matrix.eliminate_zeros()
    informations = np.stack([matrix[:, [size]].toarray()[:, 0] for matrix in matrices])
    curvatures = [matrix[:, :size] for matrix in matrices]
    return Mixed(
        term.weights, triangle, term.support[effects], informations, curvatures
    )
