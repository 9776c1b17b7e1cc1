"""What data loses when JAX holds it in 32 bits."""

import jax
import numpy as np


def rounding_error(array: np.ndarray) -> float:
    """In sds of the data. An overflow loses everything."""
    if array.dtype.kind not in "iuf":
        return 0.0
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind != "f":
        return 0.0 if np.array_equal(array.astype(dtype), array) else np.inf
    finite = array[np.isfinite(array)]
    if array.dtype == dtype or finite.size == 0 or finite.min() == finite.max():
        return 0.0
    with np.errstate(over="ignore"):
        return float(np.abs(finite.astype(dtype) - finite).max() / finite.std())


def advice(array: np.ndarray) -> str:
    return (
        f"{array.dtype} data with values up to {np.nanmax(np.abs(array)):.6g} enters "
        "JAX, whose 32 bits cannot hold it. Shift and scale it in NumPy first, as in "
        "`(t - t[0]) / 1000`, or enable 64 bits with "
        '`jax.config.update("jax_enable_x64", True)`.'
    )
