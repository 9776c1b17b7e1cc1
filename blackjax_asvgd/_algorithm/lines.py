"""A kernel that is a sum of one-dimensional kernels, each along its own direction."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import roots_hermitenorm

from blackjax_asvgd._algorithm.gram import Gram
from blackjax_asvgd._basics import is_traced

_CENTRES, _WIDTH = np.linspace(-3.5, 3.5, 13), 0.6  # of the bumps, in sds
# Far bumps hold few particles, so their stiffness is not taken to be less than this.
_RIDGE = 0.03
_QUADRATURE_NODES = 150


class Directions(NamedTuple):
    """Unit vectors a_i. Each array is one number, or has one for each of them."""

    project: Callable[[Array], Array]  # linear, from rows x to rows of a_i . x
    weights: ArrayLike = 1.0
    scales: ArrayLike = 1.0  # the sd along a_i that the features are laid out for

    @classmethod
    def of_rows(cls, matrix: Any) -> "Directions":
        xp: Any = jnp if is_traced(matrix) else np
        matrix = xp.asarray(matrix, dtype=float)
        if matrix.ndim != 2 or not (is_traced(matrix) or _has_directions(matrix)):
            raise ValueError(
                "`directions` must be a finite m x d matrix with no row of zeros, but "
                f"it has shape {matrix.shape} or other values. Pass one direction a "
                "row, or None for the coordinates."
            )
        units = matrix / xp.linalg.norm(matrix, axis=1, keepdims=True)

        def project(rows: Array) -> Array:
            if rows.shape[1] != units.shape[1]:
                raise ValueError(
                    f"`directions` has shape {units.shape}, but a particle has "
                    f"{rows.shape[1]} numbers. Pass one column for each."
                )
            return rows @ jnp.asarray(units, rows.dtype).T

        return cls(project, 1 / xp.sum((units @ units.T) ** 2, axis=1))


def _has_directions(matrix: np.ndarray) -> bool:
    return bool(matrix.size and np.isfinite(matrix).all() and matrix.any(axis=1).all())


@dataclass(frozen=True, eq=False)
class Coordinatewise:
    directions: Directions
    is_scalar = False

    def bind(self, cloud: Array, unravel: Any) -> Callable[[Array], Gram]:
        return lambda rows: _CoordinatewiseGram(rows, cloud, self.directions)

    def rank(self, dimension: int) -> float:
        row = jax.ShapeDtypeStruct((1, dimension), np.float32)
        count = jax.eval_shape(self.directions.project, row).size
        return 1 + (len(_CENTRES) + 1) * count // dimension


def features(u: Any) -> Any:
    """The constant, the line and the bumps, each a row. In NumPy or in JAX."""
    xp = u.__array_namespace__()
    gaps = (u - _CENTRES[:, None].astype(u.dtype)) / _WIDTH
    return xp.concat([xp.stack([xp.ones_like(u), u]), xp.exp(-(gaps**2) / 2)])


@functools.cache
def feature_weights() -> np.ndarray:
    """W in k(u, v) = f(u)' W f(v), for the features f.

    It inverts the Hessian of the KL divergence at a standard normal, E[f f' + df df'],
    so that all the features settle about equally fast. The constant's own part is left
    to the kernel's identity matrix, which moves the mean along all directions at once.
    """
    nodes, masses = roots_hermitenorm(_QUADRATURE_NODES)
    values = features(nodes)
    slopes = (_CENTRES[:, None] - nodes) / _WIDTH**2 * values[2:]
    slopes = np.vstack([np.zeros_like(nodes), np.ones_like(nodes), slopes])
    hessian = (values * masses @ values.T + slopes * masses @ slopes.T) / masses.sum()
    weights = np.linalg.inv(hessian + np.diag([0, 0] + [_RIDGE] * len(_CENTRES)))
    weights[0, 0] -= 1
    return weights


class _Line:
    """The sums of a Gram in one dimension, on vectors, through the features."""

    def __init__(self, rows: Array, cloud: Array, scale: Array) -> None:
        def with_slopes(u: Array) -> tuple[Array, Array]:
            return jax.jvp(features, (u / scale,), (jnp.ones_like(u) / scale,))

        self._rows, self._row_slopes = with_slopes(rows)
        self._cloud, self._slopes = with_slopes(cloud)
        self._weights = jnp.asarray(feature_weights(), cloud.dtype)

    def apply(self, values: Array) -> Array:
        return self._cloud @ values @ self._weights @ self._rows

    def stein(self, gradients: Array) -> Array:
        total = self._cloud @ gradients + self._slopes @ jnp.ones_like(gradients)
        return total @ self._weights @ self._rows

    def rate(self, row_velocities: Array, velocities: Array, values: Array) -> Array:
        return self.pull(row_velocities, values) + self.push(velocities, values)

    def pull(self, left: Array, right: Array) -> Array:
        return left * (self._cloud @ right @ self._weights @ self._row_slopes)

    def push(self, left: Array, right: Array) -> Array:
        return self._slopes @ (left * right) @ self._weights @ self._rows


class _CoordinatewiseGram:
    def __init__(self, rows: Array, cloud: Array, directions: Directions) -> None:
        self._rows, self._cloud, self._directions = rows, cloud, directions

    def apply(self, values: Array) -> Array:
        return values.sum(axis=0) + self._over_lines(_Line.apply, values)

    def stein(self, gradients: Array) -> Array:
        return gradients.sum(axis=0) + self._over_lines(_Line.stein, gradients)

    def rate(self, row_velocities: Array, velocities: Array, values: Array) -> Array:
        return self._over_lines(_Line.rate, row_velocities, velocities, values)

    def pull(self, left: Array, right: Array) -> Array:
        return self._over_lines(_Line.pull, left, right)

    def push(self, left: Array, right: Array) -> Array:
        return self._over_lines(_Line.push, left, right)

    def _over_lines(self, method: Callable[..., Array], *arrays: Array) -> Array:
        """One direction at a time, so that its features stay in the cache."""
        project, weights, scales = self._directions
        columns = [project(array).T for array in (self._rows, self._cloud, *arrays)]
        ones = jnp.ones_like(columns[0][:, 0])

        def along(line: tuple[Array, ...]) -> Array:
            scale, rows, cloud, *vectors = line
            return method(_Line(rows, cloud, scale), *vectors)

        sums = jax.lax.map(along, (ones * jnp.asarray(scales, ones.dtype), *columns))
        _, lift = jax.vjp(project, self._rows)
        return lift(sums.T * jnp.asarray(weights, ones.dtype))[0]
