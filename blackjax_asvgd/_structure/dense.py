"""A few effects w given the weights c, by a Cholesky factor for each point.

    precision    L L' = sum_s c_s H_s
    information  h = sum_s c_s b_s
    effects      w = L^-T (L^-1 h + u)

So the log of the Jacobian from u to w is -sum(log diag L). Each point is a column.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from blackjax_asvgd._basics import namespace
from blackjax_asvgd._structure.arrays import times
from blackjax_asvgd._structure.quadratic import Quadratic

# In NumPy, from the gradient in w, which it may overwrite, to those in u and in the log
# weights, with the Jacobian's.
PullBack = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_JITTER = 1e-12  # so that rounding cannot make a precision singular


class Dense(NamedTuple):
    informations: np.ndarray  # b: (part, effect)
    curvatures: Any  # H: (part, effect x effect), mostly sparse

    @classmethod
    def of(cls, quadratic: Quadratic) -> "Dense":
        _, informations, curvatures = zip(*quadratic.parts, strict=True)
        rows = sparse.vstack([matrix.reshape(1, -1) for matrix in curvatures])
        return cls(np.stack(informations), sparse.csr_array(rows))

    def forward(self, weights: Any, u: Any) -> tuple[Any, Any, PullBack]:
        xp, (inverse, mean) = namespace(u), self._factors(weights)
        shifted = mean + u.T
        log_jacobian = xp.log(xp.diagonal(inverse, axis1=1, axis2=2)).sum(axis=1)

        def pull_back(gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            in_u, identity = _times(inverse, gradient.T), np.eye(len(u))
            inner = np.stack([shifted, in_u], 2) @ np.stack([in_u, mean], 1)
            inner *= np.tri(len(u)) - identity / 2
            inner += identity / 2
            in_precision = (inverse.mT @ inner @ inverse).reshape(len(mean), -1)
            in_weights = self.informations @ _times(inverse.mT, in_u).T
            return in_u.T, weights * (in_weights - self.curvatures @ in_precision.T)

        return _times(inverse.mT, shifted).T, log_jacobian, pull_back

    def inverse(self, weights: np.ndarray, w: np.ndarray) -> np.ndarray:
        inverse, mean = self._factors(weights)
        solved = [
            lapack.dtrtrs(m.T, row)[0] for m, row in zip(inverse, w.T, strict=True)
        ]
        return (solved - mean).T

    def _factors(self, weights: Any) -> tuple[Any, Any]:
        """L^-1, which is NaN if there is none, and L^-1 h."""
        size = self.informations.shape[1]
        precisions = times(self.curvatures.T, weights).T.reshape(-1, size, size)
        inverse = _inverse_roots(precisions * (1 + _JITTER * np.eye(size)))
        return inverse, _times(inverse, weights.T @ self.informations)


def _inverse_roots(matrices: Any) -> Any:
    if isinstance(matrices, jax.Array):
        roots = jnp.linalg.cholesky(matrices)
        identity = jnp.broadcast_to(jnp.eye(roots.shape[-1]), roots.shape)
        return jax.scipy.linalg.solve_triangular(roots, identity, lower=True)
    matrices = np.ascontiguousarray(matrices)
    for matrix in matrices:  # in place; LAPACK sees each one transposed
        _, has_failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        lapack.dtrtri(matrix.T, overwrite_c=True)
        if has_failed:
            matrix[:] = np.nan
    return matrices


def _times(matrices: Any, vectors: Any) -> Any:
    return (matrices @ vectors[..., None])[..., 0]
