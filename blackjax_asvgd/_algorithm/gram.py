"""A kernel between some rows and a cloud, as the sums over particles that a step needs.

The cloud is N x d, with one particle x_j a row. The rows x_i are all of it or a block.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from blackjax_asvgd._basics import map_blocks

_AUTODIFF_ENTRIES = 2**20  # in a block of pairs, to bound the memory
_MAX_UNROLLED = 4  # dimensions, up to which a product is cheaper fused with its user
_LANES = 16  # a product is up to twice as fast if its width is a multiple of this


class Gram(Protocol):
    """Each method returns an array with one row for each x_i."""

    def apply(self, values: Array) -> Array:
        """sum_j k(x_i, x_j) values_j"""

    def stein(self, gradients: Array) -> Array:
        """sum_j k(x_i, x_j) gradients_j + grad_2 k(x_i, x_j)"""

    def rate(self, row_velocities: Array, velocities: Array, values: Array) -> Array:
        """How fast ``apply(values)`` changes as the rows and the cloud move."""

    def pull(self, left: Array, right: Array) -> Array:
        """sum_j (left_i . right_j) grad_1 k(x_i, x_j)"""

    def push(self, left: Array, right: Array) -> Array:
        """sum_j (left_j . right_j) grad_2 k(x_i, x_j), which only Lemma 1 needs."""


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
        self._k, self._w = profile(jnp.maximum(norms - 2 * _inner(rows, cloud), 0))

    def apply(self, values: Array) -> Array:
        return _times(self._k, values)[0]

    def stein(self, gradients: Array) -> Array:
        if self._k is self._w:  # as for the Gaussian: one product does for both terms
            return self._laplacian(self._k, self._cloud - self._length * gradients)
        return self.apply(gradients) + self._laplacian(self._w, self._cloud)

    def rate(self, row_velocities: Array, velocities: Array, values: Array) -> Array:
        rows, cloud = self._rows, self._cloud
        # (x_i - x_j) . (y_j - y_i), expanded
        crossed = _inner(rows, velocities)
        is_square = row_velocities is velocities and rows.shape[1] > _MAX_UNROLLED
        crossed += crossed.T if is_square else _inner(row_velocities, cloud)
        own_rows = jnp.sum(rows * row_velocities, axis=1)
        approach = crossed - own_rows[:, None] - jnp.sum(cloud * velocities, axis=1)
        return _times(self._w * approach, values)[0] / self._length

    def pull(self, left: Array, right: Array) -> Array:
        return -self._laplacian(self._w * _inner(left, right), self._cloud)

    def push(self, left: Array, right: Array) -> Array:
        return self._laplacian(self._w * jnp.sum(left * right, axis=1), self._cloud)

    def _laplacian(self, matrix: Array, columns: Array) -> Array:
        """sum_j matrix_ij (x_i - columns_j) / length"""
        product, row_sums = _times(matrix, columns)
        return (row_sums * self._rows - product) / self._length


class BilinearGram:
    """k = x'Ay + 1, used through its rank of d + 1."""

    def __init__(self, rows: Array, cloud: Array, times_a: Callable[[Array], Array]):
        self._mapped_rows, self._mapped_cloud = times_a(rows), times_a(cloud)
        self._cloud = cloud

    def apply(self, values: Array) -> Array:
        return _chain(self._mapped_rows, self._cloud, values) + values.sum(axis=0)

    def stein(self, gradients: Array) -> Array:
        return self.apply(gradients) + len(gradients) * self._mapped_rows

    def rate(self, row_velocities: Array, velocities: Array, values: Array) -> Array:
        of_rows = _chain(row_velocities, self._mapped_cloud, values)
        return of_rows + _chain(self._mapped_rows, velocities, values)

    def pull(self, left: Array, right: Array) -> Array:
        return _chain(left, right, self._mapped_cloud)

    def push(self, left: Array, right: Array) -> Array:
        return jnp.sum(left * right) * self._mapped_rows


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
        ones = jnp.ones_like(gradients[:, :1])
        return self.apply(gradients) + self.push(ones, ones)

    def rate(self, row_velocities: Array, velocities: Array, values: Array) -> Array:
        def row(x: Array, velocity: Array) -> Array:
            _, change = jax.jvp(self._row, (x, self._cloud), (velocity, velocities))
            return change @ values

        return self._by_row(row, row_velocities)

    def pull(self, left: Array, right: Array) -> Array:
        def total(x: Array, left_row: Array) -> Array:
            return self._row(x, self._cloud) @ (right @ left_row)

        return self._by_row(jax.grad(total), left)

    def push(self, left: Array, right: Array) -> Array:
        def total(shift: Array, x: Array) -> Array:
            return self._row(x, self._cloud + shift) @ jnp.sum(left * right, axis=1)

        return self._by_row(lambda x: jax.grad(total)(jnp.zeros_like(x), x))

    def _by_row(self, fn: Callable[..., Array], *arrays: Array) -> Array:
        block_size = max(_AUTODIFF_ENTRIES // self._cloud.size, 1)
        return map_blocks(jax.vmap(fn), block_size, self._rows, *arrays)


class SumGram:
    """A weighted sum of kernels. All the sums are linear in the kernel."""

    def __init__(self, weights: Sequence[Array], grams: Sequence[Gram]) -> None:
        self._terms = list(zip(weights, grams, strict=True))

    def apply(self, values: Array) -> Array:
        return self._total(lambda gram: gram.apply(values))

    def stein(self, gradients: Array) -> Array:
        return self._total(lambda gram: gram.stein(gradients))

    def rate(self, row_velocities: Array, velocities: Array, values: Array) -> Array:
        return self._total(lambda gram: gram.rate(row_velocities, velocities, values))

    def pull(self, left: Array, right: Array) -> Array:
        return self._total(lambda gram: gram.pull(left, right))

    def push(self, left: Array, right: Array) -> Array:
        return self._total(lambda gram: gram.push(left, right))

    def _total(self, fn: Callable[[Gram], Array]) -> Array:
        first, *others = (weight * fn(gram) for weight, gram in self._terms)
        return sum(others, first)


def _inner(rows: Array, cloud: Array) -> Array:
    """In full precision, since a GPU's usual rounding would not cancel in distances."""
    if rows.shape[1] <= _MAX_UNROLLED:
        first, *others = map(jnp.outer, rows.T, cloud.T)
        return sum(others, first)
    return jnp.matmul(rows, cloud.T, precision="highest")


def _times(matrix: Array, columns: Array) -> tuple[Array, Array]:
    """The product, and the matrix's row sums, which a narrow product gets for free."""
    count, width = columns.shape
    if width > count:
        return matrix @ columns, matrix.sum(axis=1, keepdims=True)
    padding = (0, 0), (0, _LANES - width % _LANES if width >= _LANES / 2 else 1)
    product = matrix @ jnp.pad(columns, padding, constant_values=1)
    return product[:, :width], product[:, width : width + 1]


def _chain(rows: Array, cloud: Array, values: Array) -> Array:
    """rows cloud' values, through d x d or N x N, whichever is cheaper."""
    return jnp.linalg.multi_dot([rows, cloud.T, values])
