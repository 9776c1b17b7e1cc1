"""The terms that a traced log density is the sum of, with a weight for each.

A weight multiplies its term where it stands, and the density's own operations then add
the terms up, in their own order and precision. So with weights of 1 nothing changes,
not even the rounding.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from blackjax_asvgd._devices.interpreter import bind

# Operations that are linear in all their inputs together.
_LINEAR = (
    *("reduce_sum", "concatenate", "stack", "reshape", "squeeze"),
    *("broadcast_in_dim", "convert_element_type", "add", "sub", "neg"),
)
_CALLS = ("jit", "pjit")


class Sum:
    """The scalar output of a jaxpr, as a tree whose leaves are its terms."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        makers = {var: equation for equation in jaxpr.eqns for var in equation.outvars}
        # Each node is an atom, the equation that makes it, and its linear inputs.
        self._nodes: list[tuple[Any, Any, list[int]]] = []
        self._inner: dict[Any, Sum] = {}  # the sums inside jitted functions
        self._jaxpr, self.num_terms = jaxpr, 0
        pending, opened = [jaxpr.outvars[0]], set()

        def maker_of(atom: Any) -> Any:
            return None if isinstance(atom, core.Literal) else makers.get(atom)

        def is_a_plain_sum(equation: Any) -> bool:
            """Its weight is better put on the result than on each entry."""
            if equation.primitive.name != "reduce_sum":
                return False
            source = maker_of(equation.invars[0])
            return not (source and (_linear_inputs(source) or _sum_inside(source)))

        while pending:
            atom = pending.pop()
            maker = maker_of(atom)
            # Opening a shared sum each time could take for ever.
            places = _linear_inputs(maker) if maker and atom not in opened else []
            if maker and places and not is_a_plain_sum(maker):
                opened.add(atom)
                pending += [maker.invars[place] for place in reversed(places)]
            elif maker and (inner := _sum_inside(maker)):
                self._inner[atom] = inner
                self.num_terms += inner.num_terms
            else:
                maker, self.num_terms = None, self.num_terms + 1
            self._nodes.append((atom, maker, places))

    def weighted(
        self, weights: Iterator[Array], consts: Sequence[Any], *args: Any
    ) -> Array:
        """``weights`` has the last term's first."""
        needed = [maker.invars if maker else [atom] for atom, maker, _ in self._nodes]
        opened = self._jaxpr.replace(outvars=[a for atoms in needed for a in atoms])
        values = jax.core.eval_jaxpr(opened, consts, *args)
        done: list[Array] = []  # a stack, since a node's inputs follow it
        for atom, maker, places in reversed(self._nodes):
            inputs = [values.pop() for _ in (maker.invars if maker else [atom])][::-1]
            if maker is None:
                done.append(next(weights).astype(atom.aval.dtype) * inputs[0])
            elif places:
                for place in places:
                    inputs[place] = done.pop()
                done += bind(maker, inputs)
            else:
                body = maker.params["jaxpr"]
                done.append(self._inner[atom].weighted(weights, body.consts, *inputs))
        return done[0]


def _linear_inputs(equation: Any) -> list[int]:
    """Sums of arrays stay whole, since they are the insides of one distribution."""
    name, inputs = equation.primitive.name, equation.invars
    if name not in (*_LINEAR, "mul") or not all(
        jnp.issubdtype(atom.aval.dtype, jnp.floating)
        for atom in (*inputs, *equation.outvars)
    ):
        return []
    if not (equation.outvars[0].aval.size == 1 or name in ("concatenate", "stack")):
        return []
    if name != "mul":
        return [*range(len(inputs))]
    return [1 - n for n in (0, 1) if isinstance(inputs[n], core.Literal)][:1]


def _sum_inside(equation: Any) -> Sum | None:
    """An opened call runs twice, so one that writes or prints stays whole."""
    is_call = equation.primitive.name in _CALLS and len(equation.outvars) == 1
    if not is_call or equation.effects:
        return None
    inner = Sum(equation.params["jaxpr"].jaxpr)
    return inner if inner.num_terms > 1 else None
