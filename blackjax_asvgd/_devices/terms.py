"""The terms that a traced log density is the sum of."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

# Operations whose output has the same sum as their inputs.
_REARRANGING = (
    *("reduce_sum", "concatenate", "stack", "reshape", "squeeze"),
    *("broadcast_in_dim", "convert_element_type", "add", "sub", "neg", "mul"),
)
_SIGNS = {"sub": (1, -1), "neg": (-1,)}
_CALLS = ("jit", "pjit")


def count_terms(jaxpr: core.Jaxpr) -> int:
    return sum(
        1 if call is None else count_terms(_body(call))
        for _, _, call in _summands(jaxpr)
    )


def evaluate_terms(jaxpr: core.Jaxpr, consts: Sequence[Any], *args: Any) -> list[Array]:
    """As ``jax.core.eval_jaxpr``, for a scalar output, which is the sum of these."""
    summands = [*_summands(jaxpr)]
    needed = [[atom] if call is None else call.invars for atom, _, call in summands]
    opened = jaxpr.replace(outvars=[atom for atoms in needed for atom in atoms])
    values, terms = iter(jax.core.eval_jaxpr(opened, consts, *args)), []
    for atoms, (_, factor, call) in zip(needed, summands, strict=True):
        parts = [next(values) for _ in atoms]
        if call is not None:
            parts = evaluate_terms(_body(call), call.params["jaxpr"].consts, *parts)
        terms += [jnp.sum(p) if factor == 1 else factor * jnp.sum(p) for p in parts]
    return terms


def _summands(jaxpr: core.Jaxpr) -> Iterator[tuple[Any, float, Any]]:
    """Each with its factor and, if it is a sum inside a jitted function, the call."""
    makers = {var: equation for equation in jaxpr.eqns for var in equation.outvars}
    pending, opened = [(jaxpr.outvars[0], 1.0)], set()
    while pending:
        atom, factor = pending.pop()
        maker = None if isinstance(atom, core.Literal) else makers.get(atom)
        # Opening a shared sum each time could take for ever.
        parts = _parts(maker) if maker and atom not in opened else None
        if parts is None:
            yield atom, factor, maker if maker and _hides_a_sum(maker) else None
        else:
            opened.add(atom)
            pending += [(part, factor * sign) for part, sign in reversed(parts)]


def _parts(equation: Any) -> list[tuple[Any, float]] | None:
    """Sums of arrays stay whole, since they are the insides of one distribution."""
    name, inputs = equation.primitive.name, equation.invars
    if name not in _REARRANGING or not all(
        jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in inputs
    ):
        return None
    is_scalar = equation.outvars[0].aval.size == 1
    if not (is_scalar or name in ("concatenate", "stack")):
        return None
    if name != "mul":
        return [*zip(inputs, _SIGNS.get(name, [1] * len(inputs)), strict=True)]
    for number, other in (inputs, inputs[::-1]):
        if isinstance(number, core.Literal):
            return [(other, float(number.val))]
    return None


def _hides_a_sum(equation: Any) -> bool:
    is_call = equation.primitive.name in _CALLS and len(equation.outvars) == 1
    return is_call and count_terms(_body(equation)) > 1


def _body(call: Any) -> core.Jaxpr:
    return call.params["jaxpr"].jaxpr
