"""A few effects w, by a Cholesky factor for each point.

With the precision L L' and the information h,

    w = L^-T (L^-1 h + u)

So the log of the Jacobian from u to w is -sum(log diag L). Points are the first axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from blackjax_asvgd._basics import namespace


class Dense(NamedTuple):
    inverse_root: Any  # L^-1, which is NaN if there is none
    mean: Any  # L^-1 h

    @classmethod
    def of(cls, precision: Any, information: Any) -> "Dense":
        inverse = _inverse_roots(precision)
        return cls(inverse, product(inverse, information))

    def forward(self, u: Any) -> tuple[Any, Any]:
        """w, and the log of the Jacobian."""
        xp, inverse = namespace(u), self.inverse_root
        log_jacobian = xp.log(xp.diagonal(inverse, axis1=1, axis2=2)).sum(axis=1)
        return product(inverse.mT, self.mean + u), log_jacobian

    def pull_back(self, u: np.ndarray, in_w: np.ndarray) -> tuple[np.ndarray, ...]:
        """The gradients in u, in the precision and in the information."""
        inverse, mean = self
        in_u, identity = product(inverse, in_w), np.eye(u.shape[1])
        inner = np.stack([mean + u, in_u], 2) @ np.stack([in_u, mean], 1)
        inner *= identity / 2 - np.tri(u.shape[1])
        inner -= identity / 2
        return in_u, inverse.mT @ inner @ inverse, product(inverse.mT, in_u)

    def inverse(self, w: np.ndarray) -> np.ndarray:
        pairs = zip(self.inverse_root, w, strict=True)
        return [lapack.dtrtrs(matrix.T, row)[0] for matrix, row in pairs] - self.mean


def product(matrices: Any, vectors: Any) -> Any:
    return (matrices @ vectors[..., None])[..., 0]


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
