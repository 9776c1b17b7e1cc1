"""A log density's value and gradient, as a program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import check_scalar_logdensity
from blackjax_asvgd._devices.program import Program
from blackjax_asvgd._devices.terms import count_terms, evaluate_terms

_MAX_TERMS = 256  # a density with more counts as one


def differentiate(logdensity_fn: Callable[..., Array], *args: Any) -> Program:
    """Trace the value and the gradient with respect to the first argument.

    The result's ``general`` takes first a weight for each term of the log density.
    """

    def scalar_fn(position: Array, *others: Any) -> Array:
        value = logdensity_fn(position, *others)
        check_scalar_logdensity(value)
        return jnp.asarray(value, position.dtype)

    plain = Program(scalar_fn, *args)
    count = count_terms(plain.jaxpr)

    def weighted(weights: Array, position: Array, *others: Any) -> Array:
        if count > _MAX_TERMS:
            return weights[0] * plain.call(plain.data, position, *others)
        inputs = jax.tree.leaves((position, others))
        terms = evaluate_terms(plain.jaxpr, plain.data, *inputs)
        return jnp.sum(weights * jnp.array(terms, position.dtype))

    def forward_mode(*args: Any) -> tuple[Array, Array]:
        both = jax.jacfwd(lambda *a: (weighted(*a),) * 2, argnums=1, has_aux=True)
        gradient, value = both(*args)
        return value, gradient

    ones = np.ones(1 if count > _MAX_TERMS else count, args[0].dtype)
    try:
        program = Program(jax.value_and_grad(weighted, argnums=1), ones, *args)
    except ValueError as error:
        if "Reverse-mode differentiation" not in str(error):
            raise
        program = Program(forward_mode, ones, *args)  # for a model with a `while_loop`
    return program.partial(ones)
