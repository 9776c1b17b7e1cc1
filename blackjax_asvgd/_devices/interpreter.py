"""Running a traced function with some of its operations changed."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend import core

# Calls whose body can take their place, and loops and branches.
_CALLS = (
    *("jit", "pjit", "closed_call", "eval_jaxpr", "checkpoint", "remat2"),
    *("custom_jvp", "custom_vjp"),
)
_CONTROL_FLOW = ("scan", "while", "cond")


class Interpreter:
    """As ``jax.core.eval_jaxpr``, but through ``apply`` at every depth.

    A custom derivative is lost, so differentiate first.
    """

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        """One operation that is no call, loop or branch."""
        return bind(equation, inputs)

    def type_for(self, aval: Any) -> Any:
        """What a body is now given, in place of a value of this type."""
        return aval

    def run(self, jaxpr: Any, consts: Sequence[Any], *args: Any) -> list[Any]:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(variables, [*consts, *args], strict=True))
        for equation in jaxpr.eqns:
            inputs = [self.read(values, atom) for atom in equation.invars]
            outputs = self._enter(equation, inputs)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [self.read(values, atom) for atom in jaxpr.outvars]

    def read(self, values: dict[Any, Any], atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    def retraced(self, param: Any) -> Any:
        """An operation's parameter, with any body in it traced through ``run``."""
        if type(param) is tuple:
            return tuple(map(self.retraced, param))
        if not is_jaxpr(param):
            return param
        types = [self.type_for(v.aval) for v in getattr(param, "jaxpr", param).invars]
        closed = jax.make_jaxpr(partial(self._call, param))(*types)
        return closed if isinstance(param, core.ClosedJaxpr) else closed.jaxpr

    def _enter(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        bodies = [*filter(is_jaxpr, params.values())]
        if name.startswith(_CALLS) and len(bodies) == 1:
            return self._call(bodies[0], *inputs)
        if name in _CONTROL_FLOW:
            changed = {key: self.retraced(value) for key, value in params.items()}
            return bind(equation, inputs, **changed)
        return self.apply(equation, inputs)

    def _call(self, body: Any, *args: Any) -> list[Any]:
        return self.run(
            getattr(body, "jaxpr", body), getattr(body, "consts", ()), *args
        )


def bind(equation: Any, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    """The operation on other inputs, and with some of its parameters changed."""
    outputs = equation.primitive.bind(*inputs, **{**equation.params, **changes})
    return outputs if equation.primitive.multiple_results else [outputs]


def equations(jaxpr: Any) -> Iterator[Any]:
    """At every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)
