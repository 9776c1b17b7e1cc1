"""A model's programs as functions of one vector, for the user's own JAX code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from blackjax_asvgd._devices import Program

_NUM_TRIES, _RADIUS = 100, 2.0  # for a finite start, as in NumPyro


class RowFunction:
    """It computes in the precision that it is made in, and returns the caller's."""

    def __init__(self, program: Program, dtype: np.dtype) -> None:
        is_x64 = jax.enable_x64.value

        @jax.jit
        def evaluate(data: list[Any], row: Array) -> Any:
            def call(data: list[Any], row: Array) -> Any:
                return jax.tree.map(cast, program.call(data, row.astype(dtype)))

            def cast(array: Array) -> Array:
                if jnp.issubdtype(array.dtype, jnp.floating):
                    return array.astype(floats)
                return array.astype(whole_numbers) if array.dtype == np.int64 else array

            floats, whole_numbers = row.dtype, jnp.result_type(int)
            is_wider = is_x64 and not jax.enable_x64.value
            return (_kept_in_float64(call) if is_wider else call)(data, row)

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


def _kept_in_float64(fn: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """JAX batches and differentiates in the precision of whoever asks it to."""

    def batch(_: int, is_batched: list[Any], data: Any, rows: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
        outputs = _kept_in_float64(jax.vmap(fn, axes))(data, rows)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def derivative(primals: Any, tangents: Any) -> Any:
        along = _kept_in_float64(lambda data, pair: jax.jvp(partial(fn, data), *pair))
        return along(primals[0], (primals[1:], tangents[1:]))

    batched = custom_vmap(jax.enable_x64()(fn))
    batched.def_vmap(batch)
    kept = jax.custom_jvp(batched)
    kept.defjvp(derivative, symbolic_zeros=True)
    return kept
