"""Making a term's measured curvature one that a normal distribution can have."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from blackjax_asvgd._structure.curvature import MAX_DENSE


def without_dips(matrix: Any) -> Any:
    """A term that curves upwards here does not near by, so only the size counts."""
    if matrix.shape[0] > MAX_DENSE:
        return matrix + sparse.diags_array(np.maximum(-2 * matrix.diagonal(), 0))
    values, axes = np.linalg.eigh(matrix.toarray())
    if values[0] >= -1e-9 * values[-1]:
        return matrix
    return sparse.csr_array(axes * np.abs(values) @ axes.T)


def sparse_without_dips(matrix: Any, is_border: np.ndarray, noise: float) -> Any:
    """The same with no new entries. ``noise`` is the matrix's relative error.

    The border's dips are those of its Schur complement. So a direction that the data
    does not see, as when an intercept rises and all groups fall, stays flat.
    """
    inner, border = np.flatnonzero(~is_border), np.flatnonzero(is_border)
    _, groups = connected_components(matrix[inner][:, inner], directed=False)
    # Whole groups at a time, and few enough for their eigenvalues.
    pieces = np.cumsum(np.bincount(groups))[groups] // (MAX_DENSE // 2)
    each = [inner[pieces == piece] for piece in np.unique(pieces)]
    within = sparse.block_diag([_in_place(matrix[n][:, n]) for n in each], "csr")
    floor = noise * within.diagonal() + noise**2 * abs(matrix).max() + 1e-300
    within, inner = within + sparse.diags_array(floor), np.concatenate(each)
    across, corner = matrix[inner][:, border], matrix[border][:, border]
    if 0 < len(border) <= MAX_DENSE:
        rest = corner - across.T @ splu(within.tocsc()).solve(across.toarray())
        values, axes = np.linalg.eigh(rest)
        dips = axes * (np.abs(values) - values) @ axes.T
        corner = corner + sparse.diags_array(np.abs(dips).sum(axis=1))
    whole = sparse.block_array([[within, across], [across.T, corner]], format="csr")
    back = np.argsort(np.append(inner, border))
    return whole[back][:, back]


def _in_place(matrix: Any) -> Any:
    """New entries go to the diagonal, where they cannot make a dip."""
    convex = without_dips(matrix)
    kept = convex * (matrix != 0)
    return kept + sparse.diags_array(abs(convex - kept).sum(axis=1))
