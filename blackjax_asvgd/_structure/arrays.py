"""The few operations of the map that NumPy and JAX spell differently."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import sparse

# In NumPy, from the gradient in the effects w, which it may overwrite, to those in u
# and in the weights, with the log Jacobian's.
PullBack = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def times(matrix: Any, columns: Any) -> Any:
    """``matrix @ columns``, also for a matrix of SciPy's and columns of JAX's."""
    if not (sparse.issparse(matrix) and isinstance(columns, jax.Array)):
        return matrix @ columns
    entries, count = matrix.tocoo(), matrix.shape[0]
    products = entries.data[:, None] * columns[entries.col]
    if np.array_equal(entries.row, np.arange(count)):
        return products
    return jax.ops.segment_sum(products, entries.row, count)


def quick(matrix: Any) -> Any:
    """A sparse product has an overhead, which a small or full matrix does not repay."""
    if sparse.issparse(matrix) and np.prod(matrix.shape) < 10_000 + 8 * matrix.nnz:
        return matrix.toarray()
    return matrix


def as_dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
