"""A kernel between some rows and a cloud, as the sums over particles that a step needs.

The cloud is N x d, with one particle x_j a row. The rows x_i are all of it or a block.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from blackjax_asvgd._basics import map_blocks

_AUTODIFF_ENTRIES = 2**20


class Gram(Protocol):
    """Each method returns an array with one row for each x_i."""

    def apply(self, values: Array) -> Array:
        """sum_j k(x_i, x_j) values_j"""

    def stein(self, gradients: Array) -> Array:
        """sum_j k(x_i, x_j) gradients_j + grad_2 k(x_i, x_j)"""

    def slopes(self, left: Array, right: Array, weights: Array) -> Array:
        """sum_j (left_i . right_j) grad_1 k(x_i, x_j) + weights_j grad_2 k(x_i, x_j)"""


class RadialGram:
    """k = f(D), where D = |x - y|^2 / length^2.

    ``profile`` maps D to (f, w) with w = -2 f', so that
    grad_2 k = -grad_1 k = w (x - y) / length^2. Positions come centred, or the expanded
    squares would cancel badly, and divided by the length.
    """

    def __init__(
        self,
        rows: Array,
        cloud: Array,
        length: Array,
        profile: Callable[[Array], tuple[Array, Array]],
    ) -> None:
        self._rows, self._cloud, self._length = rows, cloud, length
        norms = jnp.sum(rows**2, axis=1)[:, None] + jnp.sum(cloud**2, axis=1)
        self._k, self._w = profile(jnp.maximum(norms - 2 * (rows @ cloud.T), 0))

    def apply(self, values: Array) -> Array:
        return self._k @ values

    def stein(self, gradients: Array) -> Array:
        if self._k is self._w:  # as for the Gaussian: one product does for both terms
            return self._laplacian(self._k, self._cloud - self._length * gradients)
        return self.apply(gradients) + self._laplacian(self._w, self._cloud)

    def slopes(self, left: Array, right: Array, weights: Array) -> Array:
        return self._laplacian(self._w * (weights - left @ right.T), self._cloud)

    def _laplacian(self, matrix: Array, columns: Array) -> Array:
        """sum_j matrix_ij (x_i - columns_j) / length"""
        product = matrix @ jnp.pad(columns, ((0, 0), (0, 1)), constant_values=1)
        return (product[:, -1:] * self._rows - product[:, :-1]) / self._length


class BilinearGram:
    """k = x'Ay + 1, used through its rank of d + 1."""

    def __init__(self, rows: Array, cloud: Array, times_a: Callable[[Array], Array]):
        self._mapped_rows, self._mapped_cloud = times_a(rows), times_a(cloud)
        self._cloud = cloud

    def apply(self, values: Array) -> Array:
        product = jnp.linalg.multi_dot([self._mapped_rows, self._cloud.T, values])
        return product + values.sum(axis=0)

    def stein(self, gradients: Array) -> Array:
        return self.apply(gradients) + len(gradients) * self._mapped_rows

    def slopes(self, left: Array, right: Array, weights: Array) -> Array:
        product = jnp.linalg.multi_dot([left, right.T, self._mapped_cloud])
        return product + weights.sum() * self._mapped_rows


class AutodiffGram:
    """Any symmetric k(x, y) of two vectors, a few rows at a time."""

    def __init__(
        self, rows: Array, cloud: Array, kernel_fn: Callable[[Array, Array], Array]
    ) -> None:
        self._rows, self._cloud = rows, cloud
        self._row = jax.vmap(lambda x, y: kernel_fn(x, y).astype(x.dtype), (None, 0))
        self._k = self._by_row(lambda x: self._row(x, cloud))

    def apply(self, values: Array) -> Array:
        return self._k @ values

    def stein(self, gradients: Array) -> Array:
        zeros, ones = jnp.zeros_like(self._rows), jnp.ones_like(gradients[:, 0])
        return self.apply(gradients) + self.slopes(zeros, gradients, ones)

    def slopes(self, left: Array, right: Array, weights: Array) -> Array:
        def row(x: Array, left_row: Array) -> Array:
            _, pull_back = jax.vjp(self._row, x, self._cloud)
            return pull_back(right @ left_row)[0] + pull_back(weights)[1].sum(axis=0)

        return self._by_row(row, left)

    def _by_row(self, fn: Callable[..., Array], *arrays: Array) -> Array:
        block_size = max(_AUTODIFF_ENTRIES // self._cloud.size, 1)
        return map_blocks(jax.vmap(fn), block_size, self._rows, *arrays)


class SumGram:
    """A weighted sum of kernels. All three sums are linear in the kernel."""

    def __init__(self, weights: Sequence[Array], grams: Sequence[Gram]) -> None:
        self._terms = list(zip(weights, grams, strict=True))

    def apply(self, values: Array) -> Array:
        return self._total(lambda gram: gram.apply(values))

    def stein(self, gradients: Array) -> Array:
        return self._total(lambda gram: gram.stein(gradients))

    def slopes(self, left: Array, right: Array, weights: Array) -> Array:
        return self._total(lambda gram: gram.slopes(left, right, weights))

    def _total(self, fn: Callable[[Gram], Array]) -> Array:
        first, *others = (weight * fn(gram) for weight, gram in self._terms)
        return sum(others, first)
