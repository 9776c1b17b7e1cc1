"""Funnels that the conditional map misses, opened by one that is learned from draws.

A few coordinates h are *parents*, and stay as they are. For their *children*,
x = loc + exp(log_scale) z. The loc is linear in h. The log scale is a hyperbola, since
it follows h in a funnel's neck, and levels off where the data takes over. A gradient's
size is about the inverse of the scale, so regressing its log on h gives the log scale.
"""

from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy.linalg import block_diag

from blackjax_asvgd._basics import Evaluate, full_precision, namespace
from blackjax_asvgd._checks import noise_bound

_CANDIDATES = 64  # for parents. Each is compared with all d, so the cost is linear.
_LIKELY = 2.5  # standard errors, which noise reaches in under 1% of the coordinates
_MIN_SHARED_VARIANCE = 0.1  # with the children; a parent with less is not their centre
_MIN_GAIN = 1.0  # in the loss, to which a normal coordinate adds 1


class Learned(NamedTuple):
    """A ``Map``. Without children, it is the model as it is written."""

    children: np.ndarray  # their indices
    parents: np.ndarray  # likewise
    origin: np.ndarray  # (parent,): of h
    intercepts: np.ndarray  # (child,): of loc
    loc: np.ndarray  # (parent, child)
    log_scale: np.ndarray  # (parent, child): the slopes at h = 0
    bends: np.ndarray  # (parent, child): what they gain towards large h

    def transform(self, z: Array) -> tuple[Array, Array]:
        with full_precision():
            loc, log_scale = self._at(z)
        x = loc + namespace(z).exp(log_scale) * z[self.children]
        log_jacobian = log_scale.sum().astype(z.dtype)
        return z.at[self.children].set(x.astype(z.dtype)), log_jacobian

    def to_model(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        loc, log_scale = self._at(z)
        x = loc + np.exp(log_scale) * z[..., self.children]
        return self._with_children(z, x), log_scale.sum(axis=-1)

    def from_model(self, position: np.ndarray) -> np.ndarray:
        loc, log_scale = self._at(position)
        z = (position[..., self.children] - loc) * np.exp(-log_scale)
        return self._with_children(position, z)

    def evaluate(
        self, density: Evaluate, z: np.ndarray, in_threads: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        if len(self.children) == 0:
            return density(z)
        position, log_jacobian = self.to_model(z)
        values, gradients = density(position)
        return values + log_jacobian, self._pull_back(position, gradients)

    def refitted(self, z: np.ndarray, gradient: np.ndarray) -> "Learned":
        """A new one must do clearly better on walkers that it was not fitted to."""
        x = self.to_model(z)[0]
        scales = np.exp(self._at(x)[1])
        g = self._with_children(gradient, gradient[..., self.children] / scales).copy()
        g[..., self.parents] -= self._through_parents(x, g)
        training, held_out, every = (
            (np.concatenate(x[walkers]), np.concatenate(g[walkers]))
            for walkers in (np.s_[::2], np.s_[1::2], np.s_[:])
        )
        old = min(self, AS_WRITTEN, key=lambda each: each._loss(*held_out))
        gain = old._loss(*held_out) - _fit(*training)._loss(*held_out)
        return _fit(*every) if gain > _MIN_GAIN else old

    def describe(self, sites: Sequence[str]) -> str:
        children, parents = (
            ", ".join(dict.fromkeys(sites[n] for n in sorted(indices)))
            for indices in (self.children, self.parents)
        )
        return f"{children}: shifted and scaled along {parents}" if children else "none"

    def _at(self, position: Any) -> tuple[Any, Any]:
        """The loc and the log scale, at x or at z alike. In NumPy or in JAX."""
        h = position[..., self.parents] - self.origin
        return self.intercepts + h @ self.loc, h @ self.log_scale + _hinge(
            h
        ) @ self.bends

    def _with_children(self, array: np.ndarray, children: np.ndarray) -> np.ndarray:
        if len(self.children):
            array = array.astype(float)
            array[..., self.children] = children
        return array

    def _pull_back(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """From the gradient in x to that in z."""
        in_children = gradient[..., self.children] * np.exp(self._at(x)[1])
        in_z = self._with_children(gradient, in_children).copy()
        in_z[..., self.parents] += self._through_parents(x, gradient)
        return in_z

    def _through_parents(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        g, h = gradient[..., self.children], x[..., self.parents] - self.origin
        in_logs = g * (x[..., self.children] - self._at(x)[0]) + 1
        straight = g @ self.loc.T + in_logs @ self.log_scale.T
        return straight + in_logs @ self.bends.T * h / (1 + _hinge(h))

    def _loss(self, x: np.ndarray, gradient: np.ndarray) -> float:
        sds = self.from_model(x).std(axis=0), self._pull_back(x, gradient).std(axis=0)
        return float(np.nan_to_num(np.dot(*sds), nan=np.inf))


AS_WRITTEN = Learned(*np.zeros((2, 0), int), *np.zeros((2, 0)), *np.zeros((3, 0, 0)))


def _fit(x: np.ndarray, gradient: np.ndarray) -> Learned:
    fields = [*zip(AS_WRITTEN, *_funnels(x, gradient), strict=True)]
    vectors, matrices = fields[:4], fields[4:]
    return Learned(*map(np.concatenate, vectors), *starmap(block_diag, matrices))


def _hinge(h: Any) -> Any:
    return (1 + h**2) ** 0.5 - 1


def _funnels(x: np.ndarray, gradient: np.ndarray) -> Iterator[Learned]:
    """A map for each scale. A coordinate goes to the one that best tells its width."""
    centred, log_widths = x - x.mean(axis=0), _log_widths(gradient)
    units, widths = _unit_columns(centred), _unit_columns(log_widths)
    candidates = np.argsort(-_shared(units, widths))[:_CANDIDATES]
    scores = units[:, candidates].T @ widths * np.sqrt(len(x))  # in standard errors
    scores[np.arange(len(candidates)), candidates] = 0
    is_real = np.abs(scores) > noise_bound(x.shape[1] ** 2)

    is_free = np.ones(x.shape[1], bool)  # neither a parent nor a child so far
    while True:
        strengths = is_real * scores**2 * is_free * is_free[candidates, None]
        best = strengths.sum(axis=1).argmax()
        scale, own = candidates[best], scores[best]
        # Once there is a funnel, weaker evidence will do for its other children.
        is_likely = np.sign(own @ strengths[best]) * own > _LIKELY
        is_free[scale] = False
        children = np.flatnonzero(is_free & is_likely & (strengths.max(0) <= own**2))
        if len(children) == 0:
            return
        is_free[children] = False
        curves = np.column_stack([centred[:, scale], _hinge(centred[:, scale])])
        slopes = _pooled_slopes(curves - curves.mean(axis=0), log_widths[:, children])
        weights = np.exp(-curves @ np.median(slopes, axis=1))[:, None]
        anchors = _anchors(x, children, weights, is_free)
        is_free[anchors], is_child = False, ~np.isin(children, anchors)
        children, parents = children[is_child], np.append(scale, anchors)

        # The location is where the funnel's neck points, so it leaves the scale out.
        design = np.column_stack([np.ones(len(x)), centred[:, anchors]])
        loc = np.linalg.lstsq(weights * design, weights * x[:, children])[0]
        is_scale, origin = (parents == scale)[:, None], x[:, parents].mean(axis=0)
        matrices = loc * ~is_scale, *(slopes[:, None, is_child] * is_scale)
        yield Learned(children, parents, origin, loc[0], *matrices)


def _shared(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each column's sum of squared products with the others, with no d x d matrix."""
    return np.sum(columns * np.linalg.multi_dot([others, others.T, columns]), axis=0)


def _log_widths(gradients: np.ndarray) -> np.ndarray:
    """Centred. A gradient that is nearly 0 by chance says little."""
    sizes = np.abs(gradients)
    log_widths = -np.log(sizes + np.quantile(sizes, 0.02, axis=0) + 1e-300)
    return log_widths - log_widths.mean(axis=0)


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    return matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)


def _pooled_slopes(curves: np.ndarray, log_widths: np.ndarray) -> np.ndarray:
    """Curve x child. Drawn to their mean, as far as they differ only by noise."""
    solver = np.linalg.pinv(curves)
    slopes = solver @ log_widths
    noise = np.mean(log_widths**2) * np.sum(solver**2, axis=1)
    doubt = np.minimum(noise / (slopes.var(axis=1) + 1e-300), 1)[:, None]
    return slopes + doubt * (slopes.mean(axis=1, keepdims=True) - slopes)


def _anchors(
    x: np.ndarray, children: np.ndarray, weights: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """The one coordinate that the children follow in the neck, or none."""
    centre = np.average(x, axis=0, weights=weights[:, 0] ** 2)
    weighted = _unit_columns(weights * (x - centre))
    is_child = np.isin(np.arange(x.shape[1]), children)
    shared = (_shared(weighted, weighted[:, children]) - is_child) / len(children)
    shared *= is_free | is_child
    best = shared.argmax(keepdims=True)
    return best[shared[best] > _MIN_SHARED_VARIANCE]
