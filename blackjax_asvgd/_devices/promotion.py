"""Running a float32 program in float64, to measure its rounding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from blackjax_asvgd._devices.interpreter import Interpreter, bind, is_jaxpr

# Operations that work on bits or outside JAX, or that hide a body of their own.
_FIXED = ("callback", "ffi", "bitcast", "random", "hi_primitive")


class InFloat64(Interpreter):
    """Use it under ``jax.enable_x64``.

    Tracing the model again would not do, since JAX keeps its 32-bit data in 32 bits.
    """

    def read(self, values: dict[Any, Any], atom: Any) -> Any:
        return _cast(super().read(values, atom), _wider(atom.aval.dtype))

    def type_for(self, aval: Any) -> Any:
        return jax.ShapeDtypeStruct(aval.shape, _wider(aval.dtype))

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if _has_a_body(tuple(params.values())) and not name.startswith("scatter"):
            return _in_its_own_types(equation, inputs)
        if any(word in name for word in _FIXED):
            return _in_its_own_types(equation, inputs)
        changed = {
            key: _wider(value) if isinstance(value, np.dtype) else self.retraced(value)
            for key, value in params.items()
        }
        return bind(equation, inputs, **changed)


def _has_a_body(param: Any) -> bool:
    return any(map(_has_a_body, param)) if isinstance(param, tuple) else is_jaxpr(param)


def _in_its_own_types(equation: Any, inputs: list[Any]) -> list[Any]:
    pairs = zip(inputs, equation.invars, strict=True)
    return bind(equation, [_cast(value, atom.aval.dtype) for value, atom in pairs])


def _wider(dtype: Any) -> Any:
    if dtype == np.complex64:
        return np.dtype(np.complex128)
    return np.dtype(np.float64) if dtype == np.float32 else dtype


def _cast(value: Any, dtype: Any) -> Any:
    return jnp.asarray(value, dtype) if jnp.issubdtype(dtype, jnp.number) else value
