"""The built-in kernels, and what the step asks of any kernel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from blackjax_asvgd._algorithm.gram import (
    AutodiffGram,
    BilinearGram,
    Gram,
    RadialGram,
    SumGram,
)
from blackjax_asvgd._algorithm.lines import Coordinatewise, Directions
from blackjax_asvgd._basics import check_positive, is_traced

_Unravel = Callable[[Array], Any]
_GramOfRows = Callable[[Array], Gram]


@runtime_checkable
class Kernel(Protocol):
    @property
    def is_scalar(self) -> bool:
        """Whether k(x, y) is a number, and not a d x d matrix."""

    def bind(self, cloud: Array, unravel: _Unravel) -> _GramOfRows:
        """Fix the N x d cloud to sum over. ``unravel`` makes a row a pytree."""

    def rank(self, dimension: int) -> float:
        """The most that the rank of a kernel matrix can be, for each coordinate."""


KernelLike = Kernel | Callable[[Any, Any], Array]


def gaussian(bandwidth: ArrayLike | None = None) -> Kernel:
    """The kernel ``exp(-|x - y|^2 / (2 bandwidth^2))``.

    Parameters
    ----------
    bandwidth
        The paper's sigma. With None it follows the cloud: ``2 bandwidth^2`` is the
        mean squared distance between particles over ``log(N + 1)``. That is the
        median heuristic with a mean, which needs no pairs and no sorting.

    Examples
    --------
    >>> kernel = gaussian(bandwidth=0.1)
    """
    return _Radial(bandwidth, _gaussian_profile)


def inverse_multiquadric(bandwidth: ArrayLike | None = None) -> Kernel:
    """The kernel ``(1 + |x - y|^2 / bandwidth^2)^(-1/2)``.

    Its slow decay lets distant particles feel one another.

    Parameters
    ----------
    bandwidth
        With None it follows the cloud, as for :func:`gaussian`.
    """
    return _Radial(bandwidth, _inverse_multiquadric_profile)


def bilinear(matrix: ArrayLike | None = None) -> Kernel:
    """The generalised bilinear kernel ``x' matrix y + 1``.

    Alone it finds a Gaussian target's mean and covariance, but not a target's shape.
    Added to another kernel, it keeps the variance from collapsing.

    Parameters
    ----------
    matrix
        Symmetric positive definite and d x d, for particles flattened in the order
        of ``jax.flatten_util.ravel_pytree``. None is the identity.

    Examples
    --------
    >>> kernel = bilinear(np.array([[2.0, 1.0], [1.0, 2.0]]))
    """
    if matrix is not None and not is_traced(matrix):
        matrix = np.asarray(matrix, dtype=float)
        _check_positive_definite(matrix)
    return _Bilinear(matrix)


def coordinatewise(directions: ArrayLike | None = None) -> Kernel:
    """A kernel along each coordinate, for targets of about unit scale around 0.

    It is the d x d matrix ``I + sum_i w_i k(a_i . x, a_i . y) a_i a_i'``, where k is
    built on 14 features: the line, and bumps from -3.5 to 3.5. It fits each marginal's
    shape and keeps the variance in any dimension, but it does not fit correlations.
    A step costs O(N d).

    Parameters
    ----------
    directions
        The a_i, as the rows of an m x d matrix; they are scaled to length 1. None is
        the coordinates. Directions that overlap share their weight:
        ``1 / w_i = sum_j (a_i . a_j)^2``.

    Examples
    --------
    >>> kernel = coordinatewise()
    """
    if directions is None:
        return Coordinatewise(Directions(lambda x: x))
    return Coordinatewise(Directions.of_rows(directions))


def weighted_sum(kernels: Sequence[KernelLike], weights: Sequence[ArrayLike]) -> Kernel:
    """The kernel ``sum_m weights[m] * kernels[m](x, y)``, for positive weights.

    Examples
    --------
    >>> kernel = weighted_sum([bilinear(), gaussian()], [1.0, 2.0])
    """
    if len(kernels) == 0 or len(kernels) != len(weights):
        raise ValueError(
            f"There are {len(kernels)} `kernels` and {len(weights)} `weights`. "
            "Pass at least one kernel, and one weight for each."
        )
    for weight in weights:
        check_positive("weights", weight, "[1.0, 2.0]")
    return _Sum(tuple(map(as_kernel, kernels)), tuple(weights))


def as_kernel(kernel: KernelLike) -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    makers = gaussian, inverse_multiquadric, bilinear, coordinatewise
    if not callable(kernel) or kernel in makers:
        raise TypeError(
            f"`kernel` is {kernel!r}, which is not a kernel. Pass, for example, "
            "`kernels.gaussian()`, or a function `k(x, y)` of two particles."
        )
    return _Function(kernel)


def _gaussian_profile(distances: Array) -> tuple[Array, Array]:
    values = jnp.exp(-0.5 * distances)
    return values, values


def _inverse_multiquadric_profile(distances: Array) -> tuple[Array, Array]:
    values = (1 + distances) ** -0.5
    return values, values**3


def _check_positive_definite(matrix: np.ndarray) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        fault = f"it has shape {matrix.shape}"
    elif not np.isfinite(matrix).all():
        fault = "it is not finite"
    elif np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max():
        fault = "it is not symmetric"
    elif (smallest := np.linalg.eigvalsh(matrix)[0]) <= 0:
        fault = f"it has the eigenvalue {smallest:.3g}"
    else:
        return
    raise ValueError(
        "The bilinear kernel's `matrix` must be square and symmetric positive "
        f"definite, but {fault}. Pass a covariance matrix, or None for the identity."
    )


@dataclass(frozen=True, eq=False)
class _Radial:
    bandwidth: ArrayLike | None
    profile: Callable[[Array], tuple[Array, Array]]
    is_scalar = True

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_positive("bandwidth", self.bandwidth, "0.1, or None to adapt")

    def bind(self, cloud: Array, unravel: _Unravel) -> _GramOfRows:
        centre = cloud.mean(axis=0)
        if self.bandwidth is None:
            # The mean squared distance is twice the total variance.
            variance = jnp.sum((cloud - centre) ** 2) / len(cloud)
            length = jnp.sqrt(variance / math.log(len(cloud) + 1))
            length = jnp.where(length > 0, length, 1)
        else:
            length = jnp.asarray(self.bandwidth, cloud.dtype)
        scaled = (cloud - centre) / length
        return lambda rows: RadialGram(
            (rows - centre) / length, scaled, length, self.profile
        )

    def rank(self, dimension: int) -> float:
        return math.inf


@dataclass(frozen=True, eq=False)
class _Bilinear:
    matrix: ArrayLike | None
    is_scalar = True

    def bind(self, cloud: Array, unravel: _Unravel) -> _GramOfRows:
        def times_matrix(x: Array) -> Array:
            return x if self.matrix is None else x @ jnp.asarray(self.matrix, x.dtype)

        return lambda rows: BilinearGram(rows, cloud, times_matrix)

    def rank(self, dimension: int) -> float:
        if self.matrix is not None and np.shape(self.matrix) != (dimension, dimension):
            raise ValueError(
                f"The bilinear kernel's `matrix` has shape {np.shape(self.matrix)}, "
                f"but a particle has {dimension} numbers. Pass a {dimension} x "
                f"{dimension} matrix, or None for the identity."
            )
        return dimension + 1


@dataclass(frozen=True, eq=False)
class _Function:
    kernel_fn: Callable[[Any, Any], Array]
    is_scalar = True

    def bind(self, cloud: Array, unravel: _Unravel) -> _GramOfRows:
        return lambda rows: AutodiffGram(
            rows, cloud, lambda x, y: self.kernel_fn(unravel(x), unravel(y))
        )

    def rank(self, dimension: int) -> float:
        return math.inf


@dataclass(frozen=True, eq=False)
class _Sum:
    kernels: tuple[Kernel, ...]
    weights: tuple[ArrayLike, ...]

    @property
    def is_scalar(self) -> bool:
        return all(kernel.is_scalar for kernel in self.kernels)

    def bind(self, cloud: Array, unravel: _Unravel) -> _GramOfRows:
        weights = [jnp.asarray(weight, cloud.dtype) for weight in self.weights]
        terms = [kernel.bind(cloud, unravel) for kernel in self.kernels]
        return lambda rows: SumGram(weights, [term(rows) for term in terms])

    def rank(self, dimension: int) -> float:
        return sum(kernel.rank(dimension) for kernel in self.kernels)
