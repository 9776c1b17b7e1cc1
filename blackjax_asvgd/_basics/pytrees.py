"""Clouds: pytrees whose leaves all have a leading particle axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from blackjax_asvgd._basics.validation import is_traced


def as_cloud(particles: Any, name: str = "particles") -> Any:
    """Check a user's cloud, and make its leaves JAX arrays of a definite type."""
    particles = jax.tree.map(jnp.asarray, particles)
    leaves = {
        name + jax.tree_util.keystr(path): leaf
        for path, leaf in jax.tree.leaves_with_path(particles)
    }
    counts = {leaf.shape[:1] for leaf in leaves.values()}
    if len(counts) != 1 or counts & {(), (0,)}:
        shapes = {label: leaf.shape for label, leaf in leaves.items()}
        raise ValueError(
            f"Every leaf of `{name}` needs the same, non-empty leading axis, with one "
            f"entry for each particle, but the shapes are {shapes}. Stack the "
            "particles along axis 0."
        )
    for label, leaf in leaves.items():
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"`{label}` has dtype {leaf.dtype}, but particles move continuously, "
                "so integers will not do. Convert it with `.astype(float)`."
            )
        if not is_traced(leaf) and not np.isfinite(leaf).all():
            raise ValueError(f"`{label}` holds NaN or infinity. Pass finite values.")
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), particles)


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


def flatten(cloud: Any) -> Array:
    """The cloud as an N x d matrix."""
    return jax.vmap(lambda particle: ravel_pytree(particle)[0])(cloud)


def unraveller(cloud: Any) -> Callable[[Array], Any]:
    """The function that turns one row of ``flatten(cloud)`` back into a particle."""
    return ravel_pytree(jax.tree.map(lambda leaf: leaf[0], cloud))[1]


def namespace(array: Any) -> Any:
    """``numpy`` or ``jax.numpy``, whichever the array is from."""
    return jnp if isinstance(array, Array) else np
