"""A few effects given their weights, by a Cholesky factor for each point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from blackjax_asvgd._structure.quadratic import Quadratic

# From the gradient in w to those in u and in the log weights, with the Jacobian's.
PullBack = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_JITTER = 1e-12


class Dense(NamedTuple):
    """With the precision L L' and the pull b, it is w = L^-T (L^-1 b + u).

    As for ``Blocks``, each point is a column.
    """

    pulls: np.ndarray  # (part, effect)
    curvatures: Any  # (part, effect x effect), mostly sparse

    @classmethod
    def of(cls, quadratic: Quadratic) -> "Dense":
        _, pulls, curvatures = zip(*quadratic.parts, strict=True)
        rows = sparse.vstack([matrix.reshape(1, -1) for matrix in curvatures])
        return cls(np.stack(pulls), sparse.csr_array(rows))

    def forward(
        self, weights: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, PullBack]:
        inverse, mean = self._factors(weights)
        shifted, identity = mean + u.T, np.eye(len(u))

        def pull_back(gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            in_u = _times(inverse, gradient.T)
            inner = np.stack([shifted, in_u], 2) @ np.stack([in_u, mean], 1)
            inner *= np.tri(len(u)) - identity / 2
            inner += identity / 2
            in_precision = (inverse.mT @ inner @ inverse).reshape(len(mean), -1)
            in_weights = self.pulls @ _times(inverse.mT, in_u).T
            return in_u.T, weights * (in_weights - self.curvatures @ in_precision.T)

        log_jacobian = np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum(axis=1)
        return _times(inverse.mT, shifted).T, log_jacobian, pull_back

    def inverse(self, weights: np.ndarray, w: np.ndarray) -> np.ndarray:
        inverse, mean = self._factors(weights)
        solved = [
            lapack.dtrtrs(m.T, row)[0] for m, row in zip(inverse, w.T, strict=True)
        ]
        return (solved - mean).T

    def _factors(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L^-1, which is NaN if there is none, and L^-1 b."""
        size = self.pulls.shape[1]
        flat = np.ascontiguousarray(weights.T @ self.curvatures)
        flat[:, :: size + 1] *= 1 + _JITTER
        matrices = flat.reshape(-1, size, size)
        for matrix in matrices:  # in place; LAPACK sees each one transposed
            _, has_failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            lapack.dtrtri(matrix.T, overwrite_c=True)
            if has_failed:
                matrix[:] = np.nan
        return matrices, _times(matrices, weights.T @ self.pulls)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
