"""A model's log density on a dict of unconstrained sites, as BlackJAX wants it."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from blackjax_asvgd._basics import as_cloud, find_name
from blackjax_asvgd._frontends.readers import Reader

_NUM_TRIES, _RADIUS = 100, 2.0  # for a finite start, as in NumPyro


class NamedDensity:
    """It computes in the precision that the model was read in."""

    def __init__(self, reader: Reader) -> None:
        self._vector, self._centre = reader.flat, reader.centre
        self._shapes, self._data = reader.flat.position_shapes(), reader.density.data
        program, dtype = reader.density, reader.centre.dtype
        self._advice = reader.precision_advice
        self.is_x64: bool = jax.enable_x64.value

        @jax.jit
        def evaluate(data: list[Any], row: Array) -> tuple[Array, Array]:
            with jax.enable_x64(self.is_x64 or jax.enable_x64.value):
                value, gradient = program.call(data, row.astype(dtype))
                return value.astype(row.dtype), gradient.astype(row.dtype)

        # The program has the gradient already, and in forward mode if need be.
        def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
            if not all(isinstance(t, SymbolicZero) for t in tangents[0]):
                raise NotImplementedError(
                    "This log density cannot be differentiated with respect to the "
                    "model's arguments. Use `numpyro.infer.util.potential_energy`."
                )
            value, gradient = evaluate(*primals)
            return value, jnp.sum(gradient * tangents[1])

        self._evaluate = evaluate
        self._of_a_row = jax.custom_jvp(lambda data, row: evaluate(data, row)[0])
        self._of_a_row.defjvp(derivative, symbolic_zeros=True)

    def logdensity(self, position: Mapping[str, Any]) -> Array:
        """At one position, which has each latent site's unconstrained value."""
        sites, _ = self._in_order(position, "position", (0,), "")
        row = jnp.concatenate([jnp.ravel(value) for value in sites])
        return self._of_a_row(self._data, row.astype(jnp.result_type(row, float)))

    def unravel(self, row: np.ndarray) -> dict[str, Array]:
        dtype = jnp.result_type(float)
        return {
            name: jnp.asarray(row[span].reshape(self._shapes[name]), dtype)
            for name, span in self._vector.spans.items()
        }

    def rows_of(self, particles: Any) -> np.ndarray:
        """Chain x draw x d."""
        hint = " behind an axis of draws, or axes of chains and of draws"
        sites, leading = self._in_order(particles, "particles", (1, 2), hint)
        as_cloud(particles)
        shape = (1, *leading)[-2:]
        return np.dstack([np.asarray(x, float).reshape(*shape, -1) for x in sites])

    def plain_start(self) -> np.ndarray:
        """The front end's centre, but with angles of 0 on the unit circle."""
        row = self._centre.copy()
        for name in self._vector.angles:
            x, y = np.split(row[self._vector.spans[name]], 2)
            x[(x == 0) & (y == 0)] = 1
        return row

    def finite_start(self) -> np.ndarray:
        """That, or else a point near it where the density and gradient are finite."""
        rng, row = np.random.default_rng(0), self.plain_start()
        for _ in range(_NUM_TRIES):
            if all(np.isfinite(part).all() for part in self._evaluate(self._data, row)):
                return row
            jitter = rng.uniform(-_RADIUS, _RADIUS, len(row))
            row = (self._centre + jitter).astype(row.dtype)
        raise ValueError(self._vector.explain_failure(row) + self._advice)

    def _in_order(
        self, values: Any, label: str, num_axes: tuple[int, ...], hint: str
    ) -> tuple[list[Any], tuple[int, ...]]:
        """The sites' values, and the shape that they all have in front of their own."""
        found: Any = f"a {type(values).__name__}"
        if isinstance(values, Mapping):
            values = {find_name(name, self._shapes): values[name] for name in values}
            found = {name: np.shape(value) for name, value in values.items()}
            first, shape = next(iter(self._shapes.items()))
            whole = found.get(first, ())
            leading = whole[: max(len(whole) - len(shape), 0)]
            wanted = {name: leading + own for name, own in self._shapes.items()}
            if found == wanted and len(leading) in num_axes and 0 not in leading:
                return [values[name] for name in self._shapes], leading
        raise ValueError(
            f"`{label}` must be a dict like `initial_position`, of unconstrained "
            f"values with the shapes {self._shapes}{hint}, but it is {found}. From a "
            "sampler's state, pass its `particles` or its `position`."
        )
