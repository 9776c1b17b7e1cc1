"""Positions as a BlackJAX user holds them, and the vectors that programs take."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import as_cloud, find_name, unraveller
from blackjax_asvgd._frontends.vector import Shape, Vector


class Positions:
    """Pytrees like the example, whose leaves lie end to end in the vector."""

    _KIND = "like `initial_position`"

    def __init__(self, example: Any) -> None:
        self._example = example
        self._shapes = [leaf.shape for leaf in self._leaves(example) or ()]

    def ravel(self, position: Any) -> Array:
        leaves, _ = self._checked(position, "position", (0,), "")
        row = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
        return row.astype(jnp.result_type(row, float))

    def unravel(self, row: Any) -> Any:
        return jax.tree.map(jnp.asarray, unraveller(self._example, 0)(row))

    def rows_of(self, particles: Any) -> tuple[np.ndarray, Shape]:
        """Chain x draw x d, and the leading axes as they were given."""
        hint = " behind an axis of draws, or axes of chains and of draws"
        leaves, leading = self._checked(particles, "particles", (1, 2), hint)
        as_cloud(particles)
        shape = (1, *leading)[-2:]
        arrays = [np.asarray(leaf, float).reshape(*shape, -1) for leaf in leaves]
        return np.dstack(arrays), leading

    def _checked(
        self, values: Any, label: str, num_axes: tuple[int, ...], hint: str
    ) -> tuple[list[Any], Shape]:
        """The leaves, and the shape that they all have in front of their own."""
        if (leaves := self._leaves(values)) is not None:
            whole = np.shape(leaves[0])
            leading = whole[: max(len(whole) - len(self._shapes[0]), 0)]
            fits = [*map(np.shape, leaves)] == [leading + own for own in self._shapes]
            if fits and len(leading) in num_axes and 0 not in leading:
                return leaves, leading
        wanted, given = map(self._describe, (self._example, values))
        raise ValueError(
            f"`{label}` must be {self._KIND}, with the shapes {wanted}{hint}, but it "
            f"is {given}. From a sampler's state, pass its `particles` or `position`."
        )

    def _leaves(self, position: Any) -> list[Any] | None:
        """In the vector's order, or None if it has another structure."""
        leaves, structure = jax.tree.flatten(position)
        wanted: Any = jax.tree.structure(self._example)
        return leaves if wanted == structure else None

    def _describe(self, values: Any) -> Any:
        return jax.tree.map(np.shape, values)


class SitePositions(Positions):
    """Dicts of a model's unconstrained sites, in the model's order."""

    _KIND = "a dict like `initial_position`, of unconstrained values"

    def __init__(self, vector: Vector) -> None:
        self._vector, shapes = vector, vector.position_shapes()
        super().__init__({name: np.zeros(shape) for name, shape in shapes.items()})

    def start_from(self, centre: np.ndarray) -> np.ndarray:
        """With angles of 0 on the unit circle."""
        row = centre.copy()
        for name in self._vector.angles:
            x, y = np.split(row[self._vector.spans[name]], 2)
            x[(x == 0) & (y == 0)] = 1
        return row

    def unravel(self, row: Any) -> dict[str, Array]:
        spans = zip(self._vector.spans.items(), self._shapes, strict=True)
        return {n: jnp.asarray(row[span].reshape(s), float) for (n, span), s in spans}

    def _leaves(self, position: Any) -> list[Any] | None:
        if not isinstance(position, Mapping):
            return None
        sites = {find_name(name, self._example): position[name] for name in position}
        is_whole = sites.keys() == self._example.keys()
        return [sites[name] for name in self._example] if is_whole else None

    def _describe(self, values: Any) -> Any:
        if isinstance(values, Mapping):
            return {name: np.shape(value) for name, value in values.items()}
        return f"a {type(values).__name__}"
