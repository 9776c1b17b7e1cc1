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
from blackjax_asvgd._basics import is_traced, namespace

_CENTRES, _WIDTH = np.linspace(-3.5, 3.5, 13), 0.6  # of the bumps, in sds
# Far bumps hold few particles, so their stiffness is not taken to be less than this.
_RIDGE = 0.03
_QUADRATURE_NODES = 150  # several for each bump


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
        return 1 + (Features.COUNT - 1) * count // dimension


class Features:
    """The constant, the line and the bumps at some points, in NumPy or in JAX.

    Only the bumps are stored. Their slopes are (centre - u) / width^2 times themselves.
    The points are a vector, or lines x 1 x points.
    """

    COUNT = 2 + len(_CENTRES)

    def __init__(self, points: Any, scale: Any = 1) -> None:
        self._u, self._scale = points / scale, scale
        self._centres = _CENTRES.astype(points.dtype)
        exponents = self._centres[:, None] - self._u
        exponents *= exponents
        exponents *= -0.5 / _WIDTH**2
        self._bumps = namespace(points).exp(exponents)

    def curve(self, coefficients: Any) -> Any:
        """The features' sum at each point. A matrix gives a curve for each row."""
        line = coefficients[..., :1] + coefficients[..., 1:2] * self._u
        return line + coefficients[..., 2:] @ self._bumps

    def slope(self, coefficients: Any) -> Any:
        """Of that curve."""
        heights, bumps = coefficients[..., 2:], self._bumps
        bent = heights * self._centres @ bumps - self._u * (heights @ bumps)
        return (coefficients[..., 1:2] + bent / _WIDTH**2) / self._scale

    def totals(self, weights: Any) -> Any:
        """Each feature's weighted sum over the points."""
        parts = [_total(weights), _total(self._u * weights), weights @ self._bumps.mT]
        return namespace(weights).concat(parts, axis=-1)

    def slope_totals(self, weights: Any) -> Any:
        bumps, total = self._bumps.mT, _total(weights)
        bent = self._centres * (weights @ bumps) - self._u * weights @ bumps
        parts = [0 * total, total, bent / _WIDTH**2]
        return namespace(weights).concat(parts, axis=-1) / self._scale


def _total(values: Any) -> Any:
    return values.sum(axis=-1, keepdims=True)


@functools.cache
def feature_weights() -> np.ndarray:
    """W in k(u, v) = f(u)' W f(v), for the features f.

    It inverts the Hessian of the KL divergence at a standard normal, E[f f' + df df'],
    so that all the features settle about equally fast. The constant's own part is left
    to the kernel's identity matrix, which moves the mean along all directions at once.
    """
    nodes, masses = roots_hermitenorm(_QUADRATURE_NODES)
    features, each = Features(nodes), np.eye(Features.COUNT)
    values, slopes = features.curve(each), features.slope(each)
    hessian = (values * masses @ values.T + slopes * masses @ slopes.T) / masses.sum()
    weights = np.linalg.inv(hessian + np.diag([0, 0] + [_RIDGE] * len(_CENTRES)))
    weights[0, 0] -= 1
    return weights


class Line:
    """The sums of a Gram in one dimension, through the features."""

    def __init__(self, rows: Features, cloud: Features, weights: Any) -> None:
        self._rows, self._cloud, self._weights = rows, cloud, weights

    def apply(self, values: Any) -> Any:
        return self._rows.curve(self._cloud.totals(values) @ self._weights)

    def stein(self, gradients: Any) -> Any:
        repulsion = self._cloud.slope_totals(namespace(gradients).ones_like(gradients))
        totals = self._cloud.totals(gradients) + repulsion
        return self._rows.curve(totals @ self._weights)

    def rate(self, row_velocities: Any, velocities: Any, values: Any) -> Any:
        return self.pull(row_velocities, values) + self.push(velocities, values)

    def pull(self, left: Any, right: Any) -> Any:
        return left * self._rows.slope(self._cloud.totals(right) @ self._weights)

    def push(self, left: Any, right: Any) -> Any:
        return self._rows.curve(self._cloud.slope_totals(left * right) @ self._weights)


class _CoordinatewiseGram:
    def __init__(self, rows: Array, cloud: Array, directions: Directions) -> None:
        self._rows, self._cloud, self._directions = rows, cloud, directions

    def apply(self, values: Array) -> Array:
        return values.sum(axis=0) + self._over_lines(Line.apply, values)

    def stein(self, gradients: Array) -> Array:
        return gradients.sum(axis=0) + self._over_lines(Line.stein, gradients)

    def rate(self, row_velocities: Array, velocities: Array, values: Array) -> Array:
        return self._over_lines(Line.rate, row_velocities, velocities, values)

    def pull(self, left: Array, right: Array) -> Array:
        return self._over_lines(Line.pull, left, right)

    def push(self, left: Array, right: Array) -> Array:
        return self._over_lines(Line.push, left, right)

    def _over_lines(self, method: Callable[..., Array], *arrays: Array) -> Array:
        """One direction at a time, so that its features stay in the cache."""
        project, weights, scales = self._directions
        columns = [project(array).T for array in (self._rows, self._cloud, *arrays)]
        is_whole = self._rows is self._cloud
        ones = jnp.ones_like(columns[0][:, 0])
        # By rows, since JAX keeps a constant of over 1 KiB out of the compiled code,
        # which then cannot be used again.
        matrix = jnp.stack([*feature_weights().astype(ones.dtype)])

        def along(line: tuple[Array, ...]) -> Array:
            scale, rows, cloud, *vectors = line
            at_cloud = Features(cloud, scale)
            at_rows = at_cloud if is_whole else Features(rows, scale)
            return method(Line(at_rows, at_cloud, matrix), *vectors)

        sums = jax.lax.map(along, (ones * jnp.asarray(scales, ones.dtype), *columns))
        _, lift = jax.vjp(project, self._rows)
        return lift(sums.T * jnp.asarray(weights, ones.dtype))[0]
