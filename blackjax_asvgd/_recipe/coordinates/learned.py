"""A map for the funnels that the conditional one misses. ``funnels.py`` fits it.

A funnel has a *scale* h, *anchors* a and *children* x. Given the first two, each child
is taken to be normal, as the product of a prior around the anchors and of the data:

    weight     w = exp(rate (h - origin))
    precision  p = prior w + data
    mean       m = (w B (1, a, a^2) + offset) / p
    child      x = m + z / sqrt(p)

So the map is non-centred in the neck, where w is large, and centred in the mouth.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from blackjax_asvgd._basics import Evaluate, assign, full_precision, namespace


class Funnel(NamedTuple):
    parents: np.ndarray  # the indices of the scale and then of the anchors
    origin: np.ndarray  # (parent,): a typical value, from which they are measured
    rate: float
    children: np.ndarray  # their indices
    prior: np.ndarray  # (child,), as the next two are
    data: np.ndarray
    offset: np.ndarray
    coupling: np.ndarray  # B: (feature, child)

    def features(self, rows: Any) -> tuple[Any, Any]:
        """w as a column, and (1, a, a^2), at x or at z alike."""
        xp, values = namespace(rows), rows[..., self.parents] - self.origin
        h, anchors = values[..., :1], values[..., 1:]
        return xp.exp(self.rate * h), xp.concat([h**0, anchors, anchors**2], axis=-1)

    def normal(self, rows: Any) -> tuple[Any, Any]:
        """The children's means and sds."""
        weight, features = self.features(rows)
        precision = self.prior * weight + self.data
        information = weight * features @ self.coupling + self.offset
        return information / precision, precision**-0.5

    def forward(self, z: Any) -> tuple[Any, Any]:
        """x, and the log of the Jacobian."""
        mean, sd = self.normal(z)
        x = (mean + sd * z[..., self.children]).astype(z.dtype)
        log_jacobian = namespace(z).log(sd).sum(axis=-1)
        return assign(z.copy(), np.s_[..., self.children], x), log_jacobian

    def inverse(self, x: np.ndarray) -> np.ndarray:
        mean, sd = self.normal(x)
        z = (x[..., self.children] - mean) / sd
        return assign(x.copy(), np.s_[..., self.children], z)

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """For rows, from the gradient in x to that in z, with the Jacobian's."""
        (weight, features), (mean, sd) = self.features(x), self.normal(x)
        g, in_z = gradient[:, self.children], gradient.astype(float)
        in_z[:, self.children] = g * sd
        in_features = weight * (g * sd**2) @ self.coupling.T
        in_precision = -(g * (mean + x[:, self.children]) + 1) * sd**2 / 2
        in_log_weight = np.vecdot(in_features, features)
        in_log_weight += weight[:, 0] * (in_precision @ self.prior)
        in_z[:, self.parents[0]] += self.rate * in_log_weight
        linear, square = np.split(in_features[:, 1:], 2, axis=1)
        anchors = features[:, 1 : len(self.parents)]
        in_z[:, self.parents[1:]] += linear + 2 * anchors * square
        return in_z


class Learned(NamedTuple):
    """A ``Map``. Each funnel works in the coordinates that those before it give."""

    funnels: Sequence[Funnel]

    def transform(self, z: Array) -> tuple[Array, Array]:
        with full_precision():
            position, log_jacobian, _ = self._forward(z)
        return position, log_jacobian.astype(z.dtype)

    def to_model(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._forward(z)[:2]

    def from_model(self, position: np.ndarray) -> np.ndarray:
        for funnel in self.funnels:
            position = funnel.inverse(position)
        return position

    def evaluate(
        self, density: Evaluate, z: np.ndarray, in_threads: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        position, log_jacobian, pull_back = self._forward(z)
        values, gradients = density(position)
        return values + log_jacobian, pull_back(gradients)

    def describe(self, sites: Sequence[str]) -> str:
        children, parents = (
            ", ".join(dict.fromkeys(sites[n] for n in sorted(indices)))
            for indices in (
                [n for funnel in self.funnels for n in funnel.children],
                [n for funnel in self.funnels for n in funnel.parents],
            )
        )
        return f"{children}: shifted and scaled along {parents}" if children else "none"

    def _forward(self, z: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        log_jacobian = namespace(z).zeros_like(z[..., 0])
        outputs: list[Any] = []
        for funnel in reversed(self.funnels):
            z, of_the_funnel = funnel.forward(z)
            log_jacobian, outputs = log_jacobian + of_the_funnel, [z, *outputs]

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            for funnel, x in zip(self.funnels, outputs, strict=True):
                gradient = funnel.pull_back(x, gradient)
            return gradient

        return z, log_jacobian, pull_back


AS_WRITTEN = Learned(())
