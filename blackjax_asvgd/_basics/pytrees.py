"""Clouds: pytrees whose leaves all have a leading particle axis."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics.validation import is_traced


def as_position(position: Any, name: str) -> Any:
    """Check a user's pytree, and make its leaves JAX arrays of a definite type."""
    if not jax.tree.leaves(position):
        raise ValueError(f"`{name}` is {position!r}, which holds no array. Pass one.")
    return jax.tree.map_with_path(
        lambda path, leaf: _as_floats(leaf, name + jax.tree_util.keystr(path)), position
    )


def as_cloud(particles: Any, name: str = "particles") -> Any:
    """Likewise, with a particle axis."""
    particles = as_position(particles, name)
    shapes = {
        name + jax.tree_util.keystr(path): leaf.shape
        for path, leaf in jax.tree.leaves_with_path(particles)
    }
    counts = {shape[:1] for shape in shapes.values()}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"Every leaf of `{name}` needs the same, non-empty leading axis, with one "
            f"entry for each particle, but the shapes are {shapes}. Stack the "
            "particles along axis 0."
        )
    return particles


def _as_floats(leaf: Any, label: str) -> Array:
    array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        raise TypeError(
            f"`{label}` has dtype {array.dtype}, but particles move continuously, so "
            "integers will not do. Convert it with `.astype(float)`."
        )
    if not any(array.dtype == dtype for dtype in ("float16", "float32", "float64")):
        raise TypeError(
            f"`{label}` is a {type(leaf).__name__} of dtype {array.dtype}, but "
            "particles are real floats. Convert other floats to float32, split complex "
            "numbers into their parts, and let the log density close over the rest."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{label}` holds NaN or infinity. Pass finite values.")
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    return jnp.asarray(array.astype(dtype))


def check_distinct(particles: Any) -> None:
    """Refuse a cloud of several particles that are all the same."""
    leaves = jax.tree.leaves(particles)
    if len(leaves[0]) == 1 or any(map(is_traced, leaves)):
        return
    if all((np.asarray(leaf) == np.asarray(leaf)[0]).all() for leaf in leaves):
        raise ValueError(
            f"All {len(leaves[0])} particles are identical, so they stand for one "
            "point, and no step of ASVGD can part them. Start each at a point of its "
            "own, for example by adding random noise."
        )


def flatten(cloud: Any) -> Any:
    """The cloud as an N x d matrix."""
    rows = [x.reshape(len(x), math.prod(x.shape[1:])) for x in jax.tree.leaves(cloud)]
    return namespace(*rows).concatenate(rows, axis=1)


def unraveller(cloud: Any, num_leading: int = 1) -> Callable[[Any], Any]:
    """The function that turns any rows of ``flatten(cloud)`` back into particles."""
    leaves, structure = jax.tree.flatten(cloud)
    kinds = [(leaf.shape[num_leading:], leaf.dtype) for leaf in leaves]
    ends = np.cumsum([math.prod(shape) for shape, _ in kinds]).tolist()

    def unravel(rows: Any) -> Any:
        parts = zip(namespace(rows).split(rows, ends[:-1], axis=-1), kinds, strict=True)
        leaves = [x.reshape(rows.shape[:-1] + s).astype(t) for x, (s, t) in parts]
        return jax.tree.unflatten(structure, leaves)

    return unravel


def namespace(*arrays: Any) -> Any:
    """``jax.numpy`` if any of the arrays is JAX's, or else ``numpy``."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np
