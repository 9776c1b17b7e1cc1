"""A model's programs as functions of one vector, for the user's own JAX code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from blackjax_asvgd._devices import Program

_NUM_TRIES, _RADIUS = 100, 2.0  # for a finite start, as in NumPyro


class RowFunction:
    """It computes in the precision that it is made in, and returns the caller's."""

    def __init__(self, program: Program, dtype: np.dtype) -> None:
        is_x64 = jax.enable_x64.value

        @jax.jit
        def evaluate(data: list[Any], row: Array) -> Any:
            whole_numbers = jnp.result_type(int)

            def cast(array: Array) -> Array:
                if jnp.issubdtype(array.dtype, jnp.floating):
                    return array.astype(row.dtype)
                return array.astype(whole_numbers) if array.dtype == np.int64 else array

            with jax.enable_x64(is_x64 or jax.enable_x64.value):
                return jax.tree.map(cast, program.call(data, row.astype(dtype)))

        self._evaluate, self._data = evaluate, program.data

    def __call__(self, row: Any) -> Any:
        return self._evaluate(self._data, row)


class RowDensity(RowFunction):
    """For a program that returns a log density and its gradient."""

    def value(self, row: Array) -> Array:
        """Its derivative is the program's own, which may have needed forward mode."""
        of_a_row = jax.custom_jvp(lambda data, row: self._evaluate(data, row)[0])

        def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
            if not all(isinstance(t, SymbolicZero) for t in tangents[0]):
                raise NotImplementedError(
                    "This log density cannot be differentiated with respect to the "
                    "model's arguments. Use `numpyro.infer.util.potential_energy`."
                )
            value, gradient = self._evaluate(*primals)
            return value, jnp.sum(gradient * tangents[1])

        of_a_row.defjvp(derivative, symbolic_zeros=True)
        return of_a_row(self._data, row)

    def finite_start(
        self, first: np.ndarray, explain_failure: Callable[[np.ndarray], str]
    ) -> np.ndarray:
        """That row, or else one near it, where the density and gradient are finite."""
        rng, row = np.random.default_rng(0), first
        for _ in range(_NUM_TRIES):
            if all(np.isfinite(part).all() for part in self(row)):
                return row
            row = (first + rng.uniform(-_RADIUS, _RADIUS, len(row))).astype(row.dtype)
        raise ValueError(explain_failure(row))
