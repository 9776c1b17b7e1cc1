"""The incomplete beta function, which JAX differentiates in its last argument alone.

It is the distribution function of the beta, binomial, negative binomial and t families,
so every hurdle, censored or truncated model of those has it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar.math import BetaInc
from pytensor.scalar.math import betainc as scalar_betainc
from pytensor.tensor.elemwise import Elemwise


@jax.custom_jvp
def betainc(a: Array, b: Array, x: Array) -> Array:
    """I(a, b, x), for arrays of one shape and type."""
    return jax.lax.betainc(a, b, x)


def _in_a_shape(place: int, change: Array, _: Array, *args: Array) -> Array:
    """A central difference, of the smaller tail, which keeps its relative precision."""
    *shapes, x = args
    is_lower = x * (shapes[0] + shapes[1]) < shapes[0]
    step = shapes[place] * jnp.finfo(x.dtype).eps ** (1 / 3)
    shapes[place] = jnp.stack([shapes[place] + step, shapes[place] - step])
    a, b = shapes
    # I(a, b, x) = 1 - I(b, a, 1 - x)
    tail = [jnp.where(is_lower, *pair) for pair in ((a, b), (b, a), (x, 1 - x))]
    above, below = jax.scipy.special.betainc(*tail)
    return change * (jnp.where(is_lower, above - below, below - above) / (2 * step))


def _in_x(change: Array, _: Array, a: Array, b: Array, x: Array) -> Array:
    return jax.jvp(lambda x: jax.lax.betainc(a, b, x), (x,), (change,))[1]


betainc.defjvps(partial(_in_a_shape, 0), partial(_in_a_shape, 1), _in_x)


class _BetaInc(BetaInc):
    """An operation of our own, so that PyTensor's keeps its conversion for others."""

    def output_types(self, types: Any) -> Any:
        return scalar_betainc.output_types(types)  # type: ignore[attr-defined]


@jax_funcify.register(_BetaInc)
def _convert(op: _BetaInc, **_: Any) -> Any:
    def function(*args: Any) -> Array:
        dtype = jnp.result_type(*args, float)
        return betainc(*jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in args)))

    return function


@node_rewriter([Elemwise])
def _replace(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    if type(node.op.scalar_op) is not BetaInc:
        return None
    return Elemwise(_BetaInc()).make_node(*node.inputs).outputs


def add_missing_derivatives(graph: FunctionGraph) -> None:
    dfs_rewriter(_replace).rewrite(graph)
