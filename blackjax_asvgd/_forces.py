"""The terms of the momentum update, for any kernel. All arrays are N x d."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from blackjax_asvgd._gram import Gram

_MAX_SOLVER_ITERATIONS = 1000


def stein_force(gram: Gram, gradients: Array) -> Array:
    """SVGD's direction: phi = (K G + sum_j grad_2 k(x_i, x_j)) / N."""
    ones = jnp.ones(len(gradients), gradients.dtype)
    return (gram.apply(gradients) + gram.repel(ones)) / len(gradients)


def solve_dual(
    gram: Gram, momenta: Array, regularization: Array, previous: Array
) -> Array:
    """V = N (K + N eps I)^-1 Y, by conjugate gradients from the previous V.

    The solve is scaled to |Y| = 1, so that it neither underflows nor chases an
    unreachable tolerance as the cloud comes to rest. ``previous`` is scaled likewise.
    """
    size = jnp.linalg.norm(momenta)
    unit_dual, _ = cg(
        lambda dual: gram.apply(dual) / len(dual) + regularization * dual,
        momenta / jnp.where(size > 0, size, 1),
        jnp.where(size > 0, previous, 0),
        tol=1e-11 if momenta.dtype == jnp.float64 else 1e-4,
        maxiter=_MAX_SOLVER_ITERATIONS,
    )
    return size * unit_dual


def convection(gram: Gram, dual: Array, velocity: Array) -> Array:
    """Q, the double integral in the paper's Lemma 1, given V and U = K V / N.

    Summing over the lemma's z first leaves three single sums:
    N Q_i = sum_j (U_j . V_j) grad_2 k(x_i, x_j) + sum_j (U_i . V_j) grad_1 k(x_i, x_j)
            - sum_j k(x_i, x_j) sum_l (V_j . V_l) grad_1 k(x_j, x_l) / N.
    """
    return (
        gram.repel(jnp.sum(velocity * dual, axis=1))
        + gram.attract(velocity, dual)
        - gram.apply(gram.attract(dual, dual)) / len(dual)
    ) / len(dual)
