"""Non-centred effects that a parameter mixes, as functions of the centred ones.

In b = L(t) x, or in b[i] = phi b[i - 1] + s x[i], the model's parameters x are the
*innovations* of the effects b that the data sees. With x = R(t) b, the data no longer
depends on t, and the prior of b has the sparse precision R' R.

An intercept or a predictor's term may be added at each step, beside the shock. Those
parameters a *drive* the series, and x = R(t) b - M a / s.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from blackjax_asvgd._basics import assign, namespace
from blackjax_asvgd._structure.triangle import Triangle


class Innovations(NamedTuple):
    grid: np.ndarray  # (group, step): their indices
    triangle: Triangle  # whose last row serves all further steps
    drivers: np.ndarray  # the indices of a
    loadings: np.ndarray  # M: (group, step, driver)

    def forward(self, rows: Any) -> tuple[Any, Any, Callable[..., np.ndarray]]:
        """The model's position, the log Jacobian, and the pull-back.

        That takes the model's gradient, and a weight for the log Jacobian.
        """
        xp, columns = namespace(rows), rows.T
        (root, through_root), b = self.triangle.at(columns), columns[self.grid]
        last, windows = len(root) - 1, _windows(b, len(root))
        head = xp.einsum("ijp,gjp->gip", root[:last], b[:, : last + 1])
        tail = sum(
            entry * window for entry, window in zip(root[last], windows, strict=True)
        )
        drive = self.loadings @ columns[self.drivers]
        shocks = xp.concatenate([head, tail], axis=1) - root[last, last] * drive
        x = assign(columns.copy(), self.grid, shocks)
        uses = len(b) * np.append(np.ones(last), b.shape[1] - last)  # of each row
        diagonal = np.diag_indices(len(root))

        def pull_back(gradient: np.ndarray, weight: float = 1) -> np.ndarray:
            in_columns = gradient.T.astype(float)
            in_x = in_columns[self.grid]
            in_root = np.einsum("gip,gjp->ijp", in_x[:, : last + 1], b[:, : last + 1])
            in_root[last] = [
                np.einsum("gsp,gsp->p", in_x[:, last:], w) for w in windows
            ]
            in_root[diagonal] += weight * uses[:, None] / root[diagonal]
            in_root[last, last] -= np.einsum("gsp,gsp->p", in_x, drive)
            in_drivers = np.tensordot(self.loadings, in_x, ([0, 1], [0, 1]))
            in_columns[self.drivers] -= root[last, last] * in_drivers
            in_columns[self.grid] = transposed(root, in_x)
            through_root(in_root, in_columns)
            return in_columns.T

        return x.T, uses @ xp.log(root[diagonal]), pull_back

    def inverse(self, position: np.ndarray) -> np.ndarray:
        root, rows = self.triangle.at(position.T)[0], position.copy()
        drive = root[-1, -1] * (self.loadings @ position.T[self.drivers])
        rows[:, self.grid] += drive.transpose(2, 0, 1)
        # LAPACK's band has the entry (step + lag, step) at (lag, step).
        lags, steps = np.ogrid[: len(root), : self.grid.shape[1]]
        own = np.minimum(steps + lags, len(root) - 1)
        for row, band in zip(
            rows, root[own, own - lags].transpose(2, 0, 1), strict=True
        ):
            row[self.grid.T] = lapack.dtbtrs(band, row[self.grid.T], uplo="L")[0]
        return rows


def transposed(root: np.ndarray, x: np.ndarray) -> np.ndarray:
    """R' x for each group, with the axes (group, step, point)."""
    last, result = len(root) - 1, np.zeros((*x.shape[:2], root.shape[2]))
    result[:, : last + 1] = np.einsum("ijp,gip->gjp", root[:last], x[:, :last])
    for entry, window in zip(root[last], _windows(result, len(root)), strict=True):
        window += entry * x[:, last:]
    return result


def _windows(b: Any, size: int) -> list[Any]:
    """What each entry of the last row multiplies."""
    return [b[:, j : b.shape[1] - size + 1 + j] for j in range(size)]
