"""A trace refers to the user's own NumPy arrays, which they may go on to change."""

import copy
from typing import Any

import jax
import numpy as np
from jax.extend import core

from blackjax_asvgd._devices.interpreter import equations, is_jaxpr


def snapshot(closed: Any) -> Any:
    """The same trace with copies, also of what its jitted functions close over."""
    if not isinstance(closed, core.ClosedJaxpr):
        return closed.replace(eqns=[*map(_of_an_equation, closed.eqns)])
    jaxpr = closed.jaxpr.replace(eqns=[*map(_of_an_equation, closed.jaxpr.eqns)])
    # On the device, where running the program would copy them anyway.
    with jax.ensure_compile_time_eval():
        consts = [
            jax.device_put(copy.deepcopy(value)) if _is_mutable(value) else value
            for value in closed.consts
        ]
    return core.ClosedJaxpr(jaxpr, consts)


def _of_an_equation(equation: Any) -> Any:
    inputs = [
        core.Literal(copy.deepcopy(atom.val), atom.aval)
        if isinstance(atom, core.Literal) and _is_mutable(atom.val)
        else atom
        for atom in equation.invars
    ]
    params = {name: _of_a_parameter(value) for name, value in equation.params.items()}
    return equation.replace(invars=inputs, params=params)


def _of_a_parameter(param: Any) -> Any:
    """Other bodies stay the objects that they are, by which JAX's caches know them."""
    if type(param) is tuple:
        return tuple(map(_of_a_parameter, param))
    if not is_jaxpr(param):
        return param
    inner = (value for e in equations(param) for value in e.params.values())
    arrays = (
        array
        for body in filter(is_jaxpr, (param, *inner))
        for array in getattr(body, "consts", ())
    )
    return snapshot(param) if any(map(_is_mutable, arrays)) else param


def _is_mutable(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)
