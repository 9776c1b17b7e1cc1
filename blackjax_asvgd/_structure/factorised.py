"""The effects w given the weights c, by an exact factor of their precision.

Most effects are *inner* ones, whose precision B is sparse. The few that touch many
others, as fixed effects do, are its *border*. All of these are linear in c:

    precision  [B  C]    information  [a]
               [C' E]                 [b]

With B = L D L' and [Z z] = D^-1/2 L^-1 [C a], the border has the precision E - Z'Z,
which is the Schur complement, and the information b - Z'z. Given the border,

    w[inner] = L^-T D^-1/2 (z - Z w[border] + u[inner])
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import assign, namespace
from blackjax_asvgd._structure.arrays import PullBack, times
from blackjax_asvgd._structure.dense import Dense, product
from blackjax_asvgd._structure.levels import Factor, Level


class Factorised(NamedTuple):
    """The last three are matrices with a column for each weight."""

    inner: np.ndarray  # their indices, in the order of the levels
    border: np.ndarray
    levels: Sequence[Level]
    entries: Any  # B, as the levels number it
    across: Any  # [C a], row after row
    corner: Any  # [E b], likewise

    @property
    def size(self) -> int:
        """Of the arrays for one point."""
        return sum(each.shape[0] for each in (self.entries, self.across, self.corner))

    def forward(self, weights: Any, u: Any) -> tuple[Any, Any, PullBack]:
        xp, (factor, solved, z, dense) = namespace(u), self._factors(weights)
        sd, u_border = factor.diagonal[:, None] ** -0.5, u[self.border].T
        border, log_jacobian = dense.forward(u_border)
        given = xp.concatenate([-border, xp.ones_like(border[:, :1])], axis=1)
        white = (product(z, given).T + u[self.inner])[:, None]
        inner = factor.up(sd * white)
        w = assign(xp.zeros_like(u), self.inner, inner[:, 0])

        def pull_back(in_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            in_scaled = factor.down(in_w[self.inner, None])
            in_white = (sd * in_scaled)[:, 0]
            in_border = in_w[self.border].T - product(z.mT, in_white.T)[:, :-1]
            in_u, in_precision, in_information = dense.pull_back(u_border, in_border)
            in_w[self.inner], in_w[self.border] = in_white, in_u.T
            in_corner = np.concatenate([in_precision, in_information[..., None]], 2)
            in_weights = self.corner.T @ in_corner.reshape(len(given), -1).T
            if not self.levels:
                return in_w, in_weights

            in_gram = np.zeros((len(given), given.shape[1], given.shape[1]))
            in_gram[:, :-1] = -in_corner
            in_z = (z @ (in_gram + in_gram.mT)).transpose(1, 2, 0)
            in_solved = sd * (in_z + in_white[:, None] * given.T)
            in_log_sd = np.einsum("rcp,rcp->rp", in_solved, solved)
            in_log_sd += in_white * white[:, 0] + 1
            in_across = factor.up(np.ascontiguousarray(in_solved))

            in_entries = np.zeros((self.entries.shape[0], len(given)))
            in_entries[: len(sd)] = in_log_sd / (-2 * factor.diagonal)
            left, right = np.hstack([inner, in_across]), np.hstack([in_scaled, solved])
            in_weights += self.entries.T @ factor.pull_back(left, right, in_entries)
            return in_w, in_weights + self.across.T @ in_across.reshape(-1, len(given))

        log_jacobian += xp.log(sd).sum(axis=(0, 1))
        return assign(w, self.border, border.T), log_jacobian, pull_back

    def inverse(self, weights: np.ndarray, w: np.ndarray) -> np.ndarray:
        (factor, _, z, dense), border = self._factors(weights), w[self.border].T
        u, scaled = np.empty_like(w), factor.times_transpose(w[self.inner, None])[:, 0]
        mean = z[..., -1] - product(z[..., :-1], border)
        u[self.inner] = scaled * np.sqrt(factor.diagonal) - mean.T
        u[self.border] = dense.inverse(border).T
        return u

    def _factors(self, weights: Any) -> tuple[Factor, Any, Any, Dense]:
        """B's, L^-1 [C a], [Z z] with the points first, and the border's."""
        shape = len(self.border) + 1, weights.shape[1]
        factor = Factor.of(self.levels, times(self.entries, weights))
        solved = factor.down(times(self.across, weights).reshape(-1, *shape))
        z = (solved * factor.diagonal[:, None] ** -0.5).transpose(2, 0, 1).copy()
        corner = times(self.corner, weights).reshape(-1, *shape).transpose(2, 0, 1)
        if self.levels:
            corner = corner - z.mT[:, :-1] @ z
        return factor, solved, z, Dense.of(corner[..., :-1], corner[..., -1])
