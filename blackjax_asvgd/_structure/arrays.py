"""The few operations of the map that NumPy and JAX spell differently."""

from typing import Any

import jax
import numpy as np
from scipy import sparse


def times(matrix: Any, columns: Any) -> Any:
    """``matrix @ columns``, also for a matrix of SciPy's and columns of JAX's."""
    if not (sparse.issparse(matrix) and isinstance(columns, jax.Array)):
        return matrix @ columns
    entries, count = matrix.tocoo(), matrix.shape[0]
    products = entries.data[:, None] * columns[entries.col]
    if np.array_equal(entries.row, np.arange(count)):
        return products
    return jax.ops.segment_sum(products, entries.row, count)


def as_dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
