"""Running a float32 program in float64, to measure its rounding."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# Calls whose body can take their place, and operations that take a body of any type.
_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "checkpoint",
    "remat2",
    "custom_jvp",
    "custom_vjp",
)
_GENERIC = ("scan", "while", "cond", "scatter")
# Operations that work on bits, or outside JAX.
_FIXED = ("callback", "ffi", "bitcast", "random")


def in_float64(jaxpr: Any, consts: Sequence[Any], *args: Any) -> list[Any]:
    """As ``jax.core.eval_jaxpr``, under ``jax.enable_x64``.

    Tracing the model again would not do, since JAX keeps its 32-bit data in 32 bits.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, core.Literal) else values[atom]
        return _cast(value, _wider(atom.aval.dtype))

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    bodies = [value for value in params.values() if _is_jaxpr(value)]
    if primitive.name.startswith(_CALLS) and len(bodies) == 1:
        return _run(bodies[0], *inputs)
    is_opaque = any(core.jaxprs_in_params(params)) or any(
        word in primitive.name for word in _FIXED
    )
    if is_opaque and not primitive.name.startswith(_GENERIC):
        pairs = zip(inputs, equation.invars, strict=True)
        inputs = [_cast(value, atom.aval.dtype) for value, atom in pairs]
    else:
        params = {name: _widened(value) for name, value in params.items()}
    outputs = primitive.bind(*inputs, **params)
    return outputs if primitive.multiple_results else [outputs]


def _widened(param: Any) -> Any:
    if isinstance(param, np.dtype):
        return _wider(param)
    if type(param) is tuple:
        return tuple(map(_widened, param))
    if not _is_jaxpr(param):
        return param
    types = [atom.aval for atom in getattr(param, "jaxpr", param).invars]
    examples = [jax.ShapeDtypeStruct(t.shape, _wider(t.dtype)) for t in types]
    closed = jax.make_jaxpr(partial(_run, param))(*examples)
    return closed if isinstance(param, core.ClosedJaxpr) else closed.jaxpr


def _run(body: Any, *args: Any) -> list[Any]:
    return in_float64(getattr(body, "jaxpr", body), getattr(body, "consts", ()), *args)


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _wider(dtype: Any) -> Any:
    if dtype == np.complex64:
        return np.dtype(np.complex128)
    return np.dtype(np.float64) if dtype == np.float32 else dtype


def _cast(value: Any, dtype: Any) -> Any:
    return jnp.asarray(value, dtype) if jnp.issubdtype(dtype, jnp.number) else value
