"""A kernel on one cloud, as the three sums over particles that a step needs.

X is the cloud, N x d with one particle a row, and K[i, j] = k(x_i, x_j).
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from blackjax_asvgd._blocks import map_blocks

# A kernel matrix with more entries is never stored: each sum rebuilds it in blocks.
MAX_STORED_ENTRIES = 2**24
BLOCK_ENTRIES = 2**20


class Gram(Protocol):
    """Each method returns an array with one row for each particle i."""

    def apply(self, values: Array) -> Array:
        """sum_j k(x_i, x_j) values_j"""

    def repel(self, weights: Array) -> Array:
        """sum_j weights_j grad_2 k(x_i, x_j)"""

    def attract(self, left: Array, right: Array) -> Array:
        """sum_j (left_i . right_j) grad_1 k(x_i, x_j)"""


def squared_distances(rows: Array, cloud: Array) -> Array:
    """All |row - particle|^2. Centre both first, or the expansion cancels badly."""
    norms = jnp.sum(rows**2, axis=1)[:, None] + jnp.sum(cloud**2, axis=1)
    return jnp.maximum(norms - 2 * rows @ cloud.T, 0)


class RadialGram:
    """k = f(D / scale), where D = |x - y|^2.

    ``profile`` maps D / scale to (f, -2 f'), so that
    grad_2 k = -grad_1 k = -2 f' (x - y) / scale.
    """

    def __init__(
        self,
        cloud: Array,
        scale: Array,
        profile: Callable[[Array], tuple[Array, Array]],
    ) -> None:
        self._length = jnp.sqrt(scale)
        self._cloud = (cloud - cloud.mean(axis=0)) / self._length
        self._profile = profile
        fits = len(cloud) ** 2 <= MAX_STORED_ENTRIES
        self._stored = self._matrices(self._cloud) if fits else None

    def _matrices(self, rows: Array) -> tuple[Array, Array]:
        return self._profile(squared_distances(rows, self._cloud))

    def _by_rows(self, fn: Callable[..., Array], *arrays: Array) -> Array:
        """``fn(values, slopes, *arrays)``, on all rows or block by block."""
        if self._stored is not None:
            return fn(*self._stored, *arrays)
        return map_blocks(
            lambda rows, *block: fn(*self._matrices(rows), *block),
            max(BLOCK_ENTRIES // len(self._cloud), 1),
            self._cloud,
            *arrays,
        )

    def _with_ones(self) -> Array:
        return jnp.pad(self._cloud, ((0, 0), (0, 1)), constant_values=1)

    def _laplacian(self, product: Array) -> Array:
        """sum_j W_ij (x_i - x_j) / scale, given the product W [X, 1]."""
        return (product[:, -1:] * self._cloud - product[:, :-1]) / self._length

    def apply(self, values: Array) -> Array:
        return self._by_rows(lambda matrix, _: matrix @ values)

    def repel(self, weights: Array) -> Array:
        columns = weights[:, None] * self._with_ones()
        return self._laplacian(self._by_rows(lambda _, slopes: slopes @ columns))

    def attract(self, left: Array, right: Array) -> Array:
        columns = self._with_ones()
        return -self._laplacian(
            self._by_rows(
                lambda _, slopes, rows: (slopes * (rows @ right.T)) @ columns, left
            )
        )


class BilinearGram:
    """k = x'Ay + 1, used through its rank of d + 1. ``mapped`` is X A."""

    def __init__(self, cloud: Array, mapped: Array) -> None:
        self._cloud, self._mapped = cloud, mapped

    def apply(self, values: Array) -> Array:
        product = jnp.linalg.multi_dot([self._mapped, self._cloud.T, values])
        return product + values.sum(axis=0)

    def repel(self, weights: Array) -> Array:
        return weights.sum() * self._mapped

    def attract(self, left: Array, right: Array) -> Array:
        return jnp.linalg.multi_dot([left, right.T, self._mapped])


class AutodiffGram:
    """Any symmetric k(x, y) of two vectors."""

    def __init__(self, cloud: Array, kernel_fn: Callable[[Array, Array], Array]):
        self._cloud = cloud
        self._row = jax.vmap(kernel_fn, (None, 0))
        self._slope = jax.vmap(jax.grad(kernel_fn, argnums=1), (None, 0))
        fits = len(cloud) ** 2 <= MAX_STORED_ENTRIES
        self._stored = self._by_row(lambda x: self._row(x, cloud)) if fits else None

    def _by_row(self, fn: Callable[..., Array], *arrays: Array) -> Array:
        block_size = max(BLOCK_ENTRIES // self._cloud.size, 1)
        rows = map_blocks(jax.vmap(fn), block_size, self._cloud, *arrays)
        return rows.astype(self._cloud.dtype)

    def apply(self, values: Array) -> Array:
        if self._stored is not None:
            return self._stored @ values
        return self._by_row(lambda x: self._row(x, self._cloud) @ values)

    def repel(self, weights: Array) -> Array:
        return self._by_row(lambda x: weights @ self._slope(x, self._cloud))

    def attract(self, left: Array, right: Array) -> Array:
        def weighted_row(x: Array, left_row: Array) -> Array:
            return self._row(x, self._cloud) @ (right @ left_row)

        return self._by_row(jax.grad(weighted_row), left)


class SumGram:
    """A weighted sum of kernels. All three sums are linear in the kernel."""

    def __init__(self, weights: Sequence[Array], grams: Sequence[Gram]) -> None:
        self._terms = list(zip(weights, grams, strict=True))

    def _total(self, fn: Callable[[Gram], Array]) -> Array:
        first, *others = (weight * fn(gram) for weight, gram in self._terms)
        return sum(others, first)

    def apply(self, values: Array) -> Array:
        return self._total(lambda gram: gram.apply(values))

    def repel(self, weights: Array) -> Array:
        return self._total(lambda gram: gram.repel(weights))

    def attract(self, left: Array, right: Array) -> Array:
        return self._total(lambda gram: gram.attract(left, right))
