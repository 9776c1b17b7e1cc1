"""A log density's value and gradient, as a program."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from blackjax_asvgd._basics import check_scalar_logdensity
from blackjax_asvgd._devices.program import Program


def differentiate(logdensity_fn: Callable[..., Array], *args: Any) -> Program:
    """Trace the value and the gradient with respect to the first argument."""

    def scalar_fn(position: Array, *others: Any) -> Array:
        value = logdensity_fn(position, *others)
        check_scalar_logdensity(value)
        return jax.numpy.asarray(value, position.dtype)

    def forward_mode(*args: Any) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(lambda *a: (scalar_fn(*a),) * 2, has_aux=True)(
            *args
        )
        return value, gradient

    try:
        return Program(jax.value_and_grad(scalar_fn), *args)
    except ValueError as error:
        if "Reverse-mode differentiation" not in str(error):
            raise
        return Program(forward_mode, *args)  # for models with a `while_loop`
