"""Data as users hold it: in NumPy, pandas, polars, xarray or SciPy, among others."""

from typing import Any

import jax
import numpy as np
from scipy import sparse

_NUMBERS = int, float, np.number, np.bool_


def is_data(value: Any) -> bool:
    """Whatever NumPy can read and JAX does not own.

    Subclasses of NumPy's array mean more than their entries, as a masked one does.
    """
    if isinstance(value, np.ndarray | np.generic | jax.Array | type):
        return type(value) is np.ndarray
    return hasattr(value, "__array__") or sparse.issparse(value)


def is_table(value: Any) -> bool:
    """Whether it has variables by name, as a data frame and a data set do."""
    return hasattr(value, "columns") or hasattr(value, "data_vars")


def columns_of(table: Any) -> dict[Any, Any]:
    return {name: table[name] for name in getattr(table, "columns", table)}


def to_numpy(value: Any) -> np.ndarray:
    """Columns of several types come as objects, and are given their common type."""
    array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    if array.dtype == object and all(isinstance(x, _NUMBERS) for x in array.flat):
        return np.array(array.tolist()).reshape(array.shape)
    return array
