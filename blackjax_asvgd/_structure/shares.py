"""Two scales whose variances add up to something that the data knows well.

A noise and a latent series share the variance of the data. In their logs the posterior
is then an L, with a narrow arm for each of them being small. So they are measured by
the log of their ratio, r, and of their total, a, both from a point with the share p:

    t[first] - t[second] = r,    p exp(2 t[first]) + (1 - p) exp(2 t[second]) = exp(2 a)

That keeps volumes.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate, assign, namespace
from blackjax_asvgd._structure.bends import precision_of
from blackjax_asvgd._structure.curves import Curves

_REACH = (
    2.0  # sds of the ratio, at which the bent ridge is compared with a straight one
)
_MAX_LOGS = 16  # since all pairs are tried
_WORTH_IT = 1.0  # nats, on both sides together


class Shares(NamedTuple):
    """Each point is a column. The first scale's row holds r, and the second's a."""

    pair: np.ndarray  # their indices
    origin: np.ndarray  # (2, 1), which maps to itself
    share: float

    def forward(self, z: Any) -> tuple[Any, Any, Callable[[np.ndarray], None]]:
        """The new columns, the log Jacobian and the pull-back. NumPy works in place."""
        xp, (ratio, total) = namespace(z), z[self.pair] - self.origin
        excess = self._excess(ratio)

        def pull_back(gradient: np.ndarray) -> None:
            first, both = gradient[self.pair[0]], gradient[self.pair].sum(axis=0)
            own = self.share * np.exp(2 * (ratio - excess))
            gradient[self.pair] = first - own * both, both

        logs = xp.stack([ratio + total - excess, total - excess])
        return assign(z, self.pair, self.origin + logs), 0, pull_back

    def undo(self, x: np.ndarray) -> None:
        first, second = x[self.pair] - self.origin
        total = second + self._excess(first - second)
        x[self.pair] = self.origin + np.stack([first - second, total])

    def _excess(self, ratio: Any) -> Any:
        """Of a over the second's log."""
        logs = np.log(self.share) + 2 * ratio, np.log1p(-self.share)
        return namespace(ratio).logaddexp(*logs) / 2


def find_shares(
    evaluate: Evaluate, curves: Sequence[Curves], scales: np.ndarray, point: np.ndarray
) -> list[Shares]:
    """Among the scales that are logs, as their curves show. None is in two pairs."""
    is_log = np.all([each.is_straight(scales) for each in curves], axis=0)
    if not 1 < is_log.sum() <= _MAX_LOGS:
        return []
    precision = precision_of(evaluate, scales, point)
    values, axes = np.linalg.eigh(precision + precision.T)
    covariance, trials, rows = 2 * axes / (np.abs(values) + 1e-12) @ axes.T, [], []
    for i, j in combinations(np.flatnonzero(is_log), 2):
        # How all scales follow the ratio, per unit of it.
        along = covariance[i] - covariance[j]
        sd = np.sqrt(along[i] - along[j])
        if covariance[i, j] < 0:
            shares = Shares(
                scales[[i, j]], point[scales[[i, j]], None], -along[j] / sd**2
            )
            straight = np.tile(point[:, None], 2)
            straight[scales] += np.outer(along / sd, [-_REACH, _REACH])
            bent = straight.copy()
            bent[shares.pair] = shares.origin + np.outer([sd, 0], [-_REACH, _REACH])
            trials.append(shares)
            rows.append(np.hstack([straight, shares.forward(bent)[0]]).T)
    if not trials:
        return []
    gains = evaluate(np.vstack(rows))[0].reshape(-1, 4) @ [-1, -1, 1, 1]
    found: list[Shares] = []
    for number in np.argsort(-gains):
        is_free = not any(
            np.isin(trials[number].pair, each.pair).any() for each in found
        )
        if gains[number] > _WORTH_IT and is_free:
            found.append(trials[number])
    return found
