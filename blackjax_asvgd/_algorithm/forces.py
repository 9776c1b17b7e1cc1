"""The terms of the momentum update, for any kernel. All arrays are N x d."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from blackjax_asvgd._algorithm.kernels import Kernel
from blackjax_asvgd._basics import map_blocks

_MAX_SOLVER_ITERATIONS = 1000  # only a nearly singular K gets so far
# V enters only Q and the restart, so these do not move the fixed point.
_SOLVER_TOLERANCE_64, _SOLVER_TOLERANCE_32 = 1e-11, 1e-3
BLOCK_ROWS = 256  # of K at a time, so that memory grows only with N


def most_stored_particles(dimension: int) -> int:
    """In few dimensions, building a block again costs about as much as fetching it."""
    return 1024 if dimension <= 32 else 4096


class Force(NamedTuple):
    total: Array  # phi + Q
    alignment: Array  # sum(V * phi), which is negative if the momenta point uphill


class Forces:
    """The kernel matrix is built once or, if large, in blocks as it is used."""

    def __init__(
        self, kernel: Kernel, cloud: Array, unravel: Callable[[Array], Any]
    ) -> None:
        self._cloud, (self._count, dimension) = cloud, cloud.shape
        self._gram_of = kernel.bind(cloud, unravel)
        low_rank = kernel.rank(dimension) < math.inf
        whole = low_rank or self._count <= most_stored_particles(dimension)
        self._stored = self._gram_of(cloud) if whole else None
        self._is_wide = kernel.is_scalar and dimension > self._count

    def solve(self, momenta: Array, eps: Array, guess: Array) -> Array:
        """V = N (K + N eps I)^-1 Y, by conjugate gradients.

        The solve is scaled to |Y| = 1, so that it neither underflows nor chases an
        unreachable tolerance as the cloud comes to rest. ``guess`` is scaled likewise.
        """
        if self._is_wide:  # then the N x N inverse is cheaper to iterate on than V
            identity = jnp.eye(self._count, dtype=momenta.dtype)
            return self._iterate(identity, eps, None) @ momenta
        size = jnp.linalg.norm(momenta)
        unit = momenta / jnp.where(size > 0, size, 1)
        return size * self._iterate(unit, eps, jnp.where(size > 0, guess, 0))

    def _iterate(self, target: Array, eps: Array, guess: Array | None) -> Array:
        is_double = target.dtype == jnp.float64
        solution, _ = cg(
            lambda v: self._by_rows(lambda gram: gram.apply(v)) / self._count + eps * v,
            target,
            guess,
            tol=_SOLVER_TOLERANCE_64 if is_double else _SOLVER_TOLERANCE_32,
            maxiter=_MAX_SOLVER_ITERATIONS,
        )
        return solution

    def without_convection(self, gradients: Array, dual: Array) -> Force:
        """phi = (K G + sum_j grad_2 k(x_i, x_j)) / N"""
        phi = self._by_rows(lambda gram: gram.stein(gradients)) / self._count
        return Force(phi, jnp.sum(dual * phi))

    def with_convection(
        self, gradients: Array, dual: Array, momenta: Array, eps: Array
    ) -> Force:
        """phi + Q, where Q = (dK/dt) V / N - (K / N + eps I) B by the chain rule.

        K B shares its product with phi, as K (G - B).
        """
        b = self._energy_slopes(dual)
        stein, rate = self._by_rows(
            lambda gram, y: (gram.stein(gradients - b), gram.rate(y, momenta, dual)),
            momenta,
        )
        shared = stein / self._count - eps * b
        # sum(V * (K / N + eps I) B) = sum(Y * B) puts B back.
        return Force(shared + rate / self._count, jnp.sum(dual * shared + momenta * b))

    def with_lemma_1(
        self, gradients: Array, dual: Array, momenta: Array, eps: Array
    ) -> Force:
        """phi + Q, where Q is the double integral of the paper's Lemma 1.

        With U = K V / N, summing over the lemma's z first leaves single sums:
        N Q_i = sum_j (U_i . V_j) grad_1 k(x_i, x_j) + (U_j . V_j) grad_2 k(x_i, x_j)
                - k(x_i, x_j) B_j.
        """
        b, u = self._energy_slopes(dual), momenta - eps * dual
        stein, rest = self._by_rows(
            lambda gram, rows: (
                gram.stein(gradients - b),
                gram.pull(rows, dual) + gram.push(u, dual),
            ),
            u,
        )
        alignment = jnp.sum(dual * stein / self._count + u * b)
        return Force((stein + rest) / self._count, alignment)

    def _energy_slopes(self, dual: Array) -> Array:
        """B_i = sum_j (V_i . V_j) grad_1 k(x_i, x_j) / N"""
        return self._by_rows(lambda gram, v: gram.pull(v, dual), dual) / self._count

    def _by_rows(self, fn: Callable[..., Any], *arrays: Array) -> Any:
        if self._stored is not None:
            return fn(self._stored, *arrays)
        return map_blocks(
            lambda rows, *block: fn(self._gram_of(rows), *block),
            BLOCK_ROWS,
            self._cloud,
            *arrays,
        )
