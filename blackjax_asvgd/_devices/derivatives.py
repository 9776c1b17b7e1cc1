"""A log density's value and gradient, as a program."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import check_scalar_logdensity, is_traced
from blackjax_asvgd._devices.interpreter import Interpreter, bind
from blackjax_asvgd._devices.program import Program
from blackjax_asvgd._devices.terms import Sum

_MAX_TERMS = 256  # a density with more counts as one


class Differentiated(NamedTuple):
    # The value and the gradient. Its `general` takes first a weight for each term.
    density: Program
    plain: Program  # the value alone


def differentiate(
    logdensity_fn: Callable[..., Array], *args: Any, zeros_win: bool = False
) -> Differentiated:
    """With respect to the first argument. See ``_ZerosWin`` for that option."""

    def scalar_fn(position: Array, *others: Any) -> Array:
        value = logdensity_fn(position, *others)
        check_scalar_logdensity(value)
        return jnp.asarray(value, position.dtype)

    plain = Program(scalar_fn, *args)
    total = Sum(plain.jaxpr)
    count = total.num_terms if total.num_terms <= _MAX_TERMS else 1

    def replayed(weights: Array, *args: Any) -> Array:
        if count == 1:
            return weights[0] * plain.call(plain.data, *args)
        backwards = reversed(jnp.unstack(weights))
        return total.weighted(backwards, plain.data, *jax.tree.leaves(args))

    traced = partial(_with_gradient, args=args, zeros_win=zeros_win)
    # A custom derivative is traced only when it is needed. By then, any value of the
    # first trace that it closes over is gone, which fails in many ways.
    try:
        density = traced(replayed, count)
        known = {id(array) for array in plain.data}
        if not any(is_traced(a) and id(a) not in known for a in density.data):
            return Differentiated(density, plain)
    except Exception:  # an error of the model's own comes again below
        pass
    density = traced(lambda weights, *args: weights[0] * scalar_fn(*args), 1)
    return Differentiated(density, plain)


def differentiate_by_rows(
    logdensity_fn: Callable[[Array, Array], Array],
    position: np.ndarray,
    num_rows: int,
    zeros_win: bool = False,
) -> Program:
    """For a density that takes a weight for each row. Those follow the terms' own."""
    of_rows = np.ones(num_rows, position.dtype)
    density, _ = differentiate(logdensity_fn, position, of_rows, zeros_win=zeros_win)
    general, ones = density.general, np.append(density.bound[0], of_rows)

    def joined(weights: Array, position: Array) -> Any:
        of_terms, of_rows = weights[:-num_rows], weights[-num_rows:]
        return general.call(general.data, of_terms, position, of_rows)

    return Program(joined, ones, position).partial(ones)


def _with_gradient(
    weighted: Callable[..., Array], count: int, args: Any, zeros_win: bool
) -> Program:
    def reverse_mode(weights: Array, position: Array, *others: Any) -> Any:
        value, pull_back = jax.vjp(lambda x: weighted(weights, x, *others), position)
        one = np.ones((), value.dtype)
        if not zeros_win:
            return value, *pull_back(one)
        backward = jax.make_jaxpr(pull_back)(one)
        return value, *_ZerosWin().run(backward.jaxpr, backward.consts, one)

    def forward_mode(*args: Any) -> tuple[Array, Array]:
        both = jax.jacfwd(lambda *a: (weighted(*a),) * 2, argnums=1, has_aux=True)
        gradient, value = both(*args)
        return value, gradient

    ones = np.ones(count, args[0].dtype)
    try:
        program = Program(reverse_mode, ones, *args)
    except ValueError as error:
        if "Reverse-mode differentiation" not in str(error):
            raise
        program = Program(forward_mode, ones, *args)  # for a model with a `while_loop`
    return program.partial(ones)


class _ZerosWin(Interpreter):
    """A backward pass in which 0 times NaN or infinity is 0, and so is 0 / 0.

    The branch of a ``where`` that is not taken then has no part in the gradient,
    whatever it holds. PyTensor's gradients are like that, and its models rely on it.
    """

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, outputs = equation.primitive.name, bind(equation, inputs)
        if name not in ("mul", "div"):
            return outputs
        (result,), (left, right) = outputs, inputs
        has_a_zero = (left == 0) | (right == 0) if name == "mul" else left == 0
        is_void = jnp.isnan(result) & has_a_zero
        return [jax.lax.select(is_void, jnp.zeros_like(result), result)]
