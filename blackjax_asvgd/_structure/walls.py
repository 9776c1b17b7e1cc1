"""Effects that lie in an interval, measured on its own scale and not as logits.

A random walk between two bounds is nearly normal as it is, and far from normal in its
logits. So the interval is laid out from -1/2 to 1/2. Its ends are soft walls: beyond
them the effect stays at its bound, and the density falls off exponentially.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from blackjax_asvgd._basics import assign, mark_failures, namespace
from blackjax_asvgd._structure.scales import NEGLIGIBLE
from blackjax_asvgd._structure.terms import Terms

_SOFT = 3.0  # widths of an effect. A harder wall would shorten the walkers' steps.


class Walls(NamedTuple):
    coordinates: np.ndarray  # their indices
    softness: np.ndarray  # for each, the distance over which its walls rise

    def forward(self, rows: Any) -> tuple[Any, Any, Callable[..., np.ndarray]]:
        """The model's position, each coordinate's log Jacobian, and the pull-back.

        That takes the model's gradient, and a weight for each of those logs.
        """
        xp, softness = namespace(rows), self.softness
        places = rows[:, self.coordinates]
        gaps = xp.stack([0.5 + places, 0.5 - places]) / softness  # to each wall
        (low, high), (below, above) = -xp.logaddexp(0, xp.stack([-gaps, gaps]))
        left, right = xp.log(softness * xp.stack([high - below, low - above]))
        logs = low + high + np.log(-np.expm1(-1 / softness)) - left - right
        logits = left - right
        position = assign(rows.copy(), np.s_[:, self.coordinates], logits)

        def pull_back(
            gradient: np.ndarray, weights: np.ndarray | int = 1
        ) -> np.ndarray:
            in_logits = gradient[:, self.coordinates] + weights * np.tanh(logits / 2)
            push = weights * (np.exp(below) - np.exp(above)) / softness
            in_rows = gradient.copy()
            in_rows[:, self.coordinates] = in_logits * np.exp(logs) + push
            return in_rows

        return position, logs, pull_back

    def inverse(self, position: np.ndarray) -> np.ndarray:
        logits, rows = position[..., self.coordinates], position.copy()
        left, right = np.log(-np.expm1(-expit([logits, -logits]) / self.softness))
        rows[..., self.coordinates] = (
            expit(logits) - 0.5 + self.softness * (left - right)
        )
        return rows


def find_walls(
    rng: np.random.Generator,
    terms: Terms,
    is_scale: np.ndarray,
    point: np.ndarray,
    widths: np.ndarray,
) -> tuple[Walls, Terms] | None:
    """With the terms within them. Bounded arrays show by their logits' Jacobian."""
    owners, softness = np.full(len(point), -1), np.ones(len(point))
    own_widths = widths / (2 * np.cosh(point / 2)) ** 2
    for term in terms.each:
        if len(own := term.support) > 1 and not is_scale[own].any():
            logits = rng.uniform(-1, 1, len(own))
            if np.abs(term.gradient(logits) + np.tanh(logits / 2)).max() < NEGLIGIBLE:
                owners[own] = term.weights.argmax()
                softness[own] = _SOFT * np.median(own_widths[own])
    if len(bounded := np.flatnonzero(owners >= 0)) == 0:
        return None
    walls = Walls(bounded, softness[bounded])

    def density(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (position, logs, pull_back), own = walls.forward(rows), weights[owners[bounded]]
        values, gradients = terms.density(position, weights)
        return mark_failures(values + logs @ own, pull_back(gradients, own))

    return walls, terms.of_another(density)
