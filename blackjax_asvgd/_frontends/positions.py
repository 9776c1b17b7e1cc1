"""Positions as a BlackJAX user holds them, and the vectors that programs take."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import as_cloud, find_name
from blackjax_asvgd._frontends.vector import Shape, Vector


class Positions(ABC):
    """Arrays of these shapes lie end to end in the vector."""

    def __init__(self, shapes: Sequence[Shape], wanted: str) -> None:
        self._shapes, self._wanted = shapes, wanted

    @abstractmethod
    def _leaves(self, position: Any) -> list[Any] | None:
        """In the vector's order, or None if it has another structure."""

    @abstractmethod
    def _tree(self, leaves: list[Array]) -> Any:
        """The reverse."""

    def ravel(self, position: Any) -> Array:
        leaves, _ = self._checked(position, "position", (0,), "")
        row = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
        return row.astype(jnp.result_type(row, float))

    def unravel(self, row: Any) -> Any:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        starts = [0, *ends[:-1]]
        spans = zip(starts, ends, self._shapes, strict=True)
        return self._tree(
            [jnp.asarray(row[a:b].reshape(shape)) for a, b, shape in spans]
        )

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
        raise ValueError(
            f"`{label}` must be {self._wanted}{hint}, but it is "
            f"{self._describe(values)}. From a sampler's state, pass its `particles` "
            "or its `position`."
        )

    def _describe(self, values: Any) -> Any:
        return jax.tree.map(np.shape, values)


class SitePositions(Positions):
    """Dicts of a model's unconstrained sites."""

    def __init__(self, vector: Vector) -> None:
        self._vector, self._names = vector, vector.position_shapes()
        super().__init__(
            [*self._names.values()],
            "a dict like `initial_position`, of unconstrained values with the shapes "
            f"{self._names}",
        )

    def start_from(self, centre: np.ndarray) -> np.ndarray:
        """With angles of 0 on the unit circle."""
        row = centre.copy()
        for name in self._vector.angles:
            x, y = np.split(row[self._vector.spans[name]], 2)
            x[(x == 0) & (y == 0)] = 1
        return row

    def _leaves(self, position: Any) -> list[Any] | None:
        if not isinstance(position, Mapping):
            return None
        sites = {find_name(name, self._names): position[name] for name in position}
        is_whole = sites.keys() == self._names.keys()
        return [sites[name] for name in self._names] if is_whole else None

    def _tree(self, leaves: list[Array]) -> dict[str, Array]:
        dtype = jnp.result_type(float)
        return {n: x.astype(dtype) for n, x in zip(self._names, leaves, strict=True)}

    def _describe(self, values: Any) -> Any:
        if isinstance(values, Mapping):
            return {name: np.shape(value) for name, value in values.items()}
        return f"a {type(values).__name__}"


class TreePositions(Positions):
    """Pytrees like one of the user's."""

    def __init__(self, example: Any) -> None:
        leaves = jax.tree.leaves(example)
        self._structure: Any = jax.tree.structure(example)
        self._dtypes = [leaf.dtype for leaf in leaves]
        super().__init__(
            [leaf.shape for leaf in leaves],
            f"like `initial_position`, with the shapes {self._describe(example)}",
        )

    def _leaves(self, position: Any) -> list[Any] | None:
        leaves, structure = jax.tree.flatten(position)
        return leaves if self._structure == structure else None

    def _tree(self, leaves: list[Array]) -> Any:
        typed = [x.astype(t) for x, t in zip(leaves, self._dtypes, strict=True)]
        return jax.tree.unflatten(self._structure, typed)
