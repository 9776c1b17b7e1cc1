"""Funnels in a plain log density, opened by a map that is learned from the draws.

A few coordinates h are *parents*, and stay as they are. For the others,
x = loc + exp(log_scale) z, where loc and log_scale are linear in h. A gradient's size
is about the inverse of the scale, so regressing its log on h gives the log scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import namespace
from blackjax_asvgd._checks import noise_bound
from blackjax_asvgd._recipe.coordinates.base import Coordinates
from blackjax_asvgd._run import Cloud, Draws, Target

_MAX_SCALE_PARENTS = 2  # each with one more, for the location
_MAX_DIMENSION = 2000  # since every pair of coordinates is looked at
_LIKELY = 2.5  # standard errors
_MIN_SHARED_VARIANCE = 0.1  # between the children and a location parent
_MIN_GAIN = 1.0  # in sum(sd(z) sd(gradient)), which is d for independent normals


class Slopes(NamedTuple):
    parents: Any  # (k, d): each row picks one coordinate, or none
    origin: Any  # (k,): of h
    loc: Any  # (1 + k, d): the intercept, then the slopes
    log_scale: Any  # (k, d)

    def at(self, position: Any) -> tuple[Any, Any]:
        """The loc and the log scale, at x or at z alike. In NumPy or in JAX."""
        h = position @ self.parents.T - self.origin
        return self.loc[0] + h @ self.loc[1:], h @ self.log_scale

    def to_model(self, z: Any) -> tuple[Any, Any]:
        """x, and the log of the Jacobian."""
        loc, log_scale = self.at(z)
        return loc + namespace(z).exp(log_scale) * z, log_scale.sum(axis=-1)

    def from_model(self, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        """z, and the gradient with respect to it."""
        loc, log_scale = self.at(cloud.position)
        offset, scale, g = cloud.position - loc, np.exp(log_scale), cloud.gradient
        through_parents = g @ self.loc[1:].T + (g * offset + 1) @ self.log_scale.T
        return offset / scale, g * scale + through_parents @ self.parents


class Learned(Coordinates):
    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._sites, self._dtype = np.array(target.sites), target.centre.dtype
        self.as_written = self._rounded(_no_slopes(len(target.centre)))

    @staticmethod
    def suits(target: Target) -> bool:
        return target.is_opaque and 1 < len(target.centre) <= _MAX_DIMENSION

    def transform(self, z: Any, form: Slopes) -> tuple[Any, Any]:
        return form.to_model(z)

    def to_model(self, cloud: Cloud | Draws, form: Slopes) -> Draws:
        position, log_jacobian = form.to_model(cloud.position)
        return Draws(position, cloud.logdensity - log_jacobian)

    def from_model(self, position: np.ndarray, form: Slopes) -> np.ndarray:
        loc, log_scale = form.at(position)
        return (position - loc) * np.exp(-log_scale)

    def choose(
        self,
        last: Slopes,
        history: np.ndarray,
        evaluate: Callable[[Slopes], Cloud | None],
    ) -> Slopes:
        """A new form must do clearly better on walkers that it was not fitted to."""
        if (known := evaluate(self.as_written)) is None:
            return last
        training, held_out = (known.take(np.s_[n::2]).reshape(-1) for n in (0, 1))
        old = min(last, self.as_written, key=lambda form: _loss(form, held_out))
        if not _loss(_fit(training), held_out) < _loss(old, held_out) - _MIN_GAIN:
            return old
        return self._rounded(_fit(known.reshape(-1)))

    def describe(self, form: Slopes) -> str:
        children, parents = (
            ", ".join(dict.fromkeys(self._sites[matrix.any(axis=0)].tolist()))
            for matrix in (form.log_scale, form.parents)
        )
        return f"{children}: shifted and scaled along {parents}" if children else "none"

    def _rounded(self, form: Slopes) -> Slopes:
        return Slopes(*(array.astype(self._dtype) for array in form))


def _no_slopes(dimension: int) -> Slopes:
    count = 2 * _MAX_SCALE_PARENTS
    return Slopes(
        parents=np.zeros((count, dimension)),
        origin=np.zeros(count),
        loc=np.zeros((1 + count, dimension)),
        log_scale=np.zeros((count, dimension)),
    )


def _loss(form: Slopes, cloud: Cloud) -> float:
    z, gradient = form.from_model(cloud)
    return float(np.nan_to_num(z.std(axis=0) @ gradient.std(axis=0), nan=np.inf))


def _fit(cloud: Cloud) -> Slopes:
    """Each coordinate goes to the parent that explains its scale best."""
    x, (num_rows, dimension) = cloud.position, cloud.position.shape
    centred, log_widths = x - x.mean(axis=0), _log_widths(cloud.gradient)
    correlations = _unit_columns(centred).T @ _unit_columns(log_widths)
    is_real = np.abs(correlations) > noise_bound(correlations.size) / np.sqrt(num_rows)
    strengths = np.where(is_real & ~np.eye(dimension, dtype=bool), correlations**2, 0)

    form = _no_slopes(dimension)
    is_free = np.ones(dimension, bool)  # neither a parent nor a child so far
    for row in range(0, len(form.parents), 2):
        candidates = strengths * is_free * is_free[:, None]
        parent = candidates.sum(axis=1).argmax()
        # Once there is a funnel, weaker evidence will do for its other children.
        sign = np.sign(correlations[parent] @ candidates[parent])
        is_likely = sign * correlations[parent] > _LIKELY / np.sqrt(num_rows)
        has_no_better = candidates.max(axis=0) <= correlations[parent] ** 2
        is_free[parent] = False
        children = np.flatnonzero(is_free & is_likely & has_no_better)
        if len(children) == 0:
            break
        is_free[children] = False
        slopes = _pooled_slopes(centred[:, parent], log_widths[:, children])
        weights = np.exp(-centred[:, [parent]] * np.median(slopes))
        anchor = _anchor(x, children, weights, is_free)
        children, slopes = children[children != anchor], slopes[children != anchor]

        picks = [parent] if anchor is None else [parent, anchor]
        rows = row + np.arange(len(picks))
        is_free[picks] = False
        form.parents[rows, picks], form.origin[rows] = 1, x[:, picks].mean(axis=0)
        form.log_scale[row, children] = slopes
        # The location is where the funnel's neck points, so it leaves the parent out.
        design = np.column_stack([np.ones(num_rows), centred[:, picks[1:]]])
        solution = np.linalg.lstsq(weights * design, weights * x[:, children])[0]
        form.loc[np.ix_([0, *(1 + rows[1:])], children)] = solution
    return form


def _log_widths(gradients: np.ndarray) -> np.ndarray:
    """Centred. A gradient that is nearly 0 by chance says little."""
    sizes = np.abs(gradients)
    log_widths = -np.log(sizes + np.quantile(sizes, 0.02, axis=0) + 1e-300)
    return log_widths - log_widths.mean(axis=0)


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    return matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)


def _pooled_slopes(h: np.ndarray, log_widths: np.ndarray) -> np.ndarray:
    """Drawn to their mean, as far as their differences are only noise."""
    slopes = h @ log_widths / (h @ h)
    noise = np.mean(log_widths**2) / (h @ h)
    trust = max(1 - noise / (slopes.var() + 1e-300), 0)
    return slopes.mean() + trust * (slopes - slopes.mean())


def _anchor(
    x: np.ndarray, children: np.ndarray, weights: np.ndarray, is_free: np.ndarray
) -> int | None:
    """The coordinate that the children follow in the neck, if there is one."""
    centre = np.average(x, axis=0, weights=weights[:, 0] ** 2)
    weighted = _unit_columns(weights * (x - centre))
    shared = (weighted.T @ weighted[:, children]) ** 2
    shared[children, np.arange(len(children))] = 0
    shared[~is_free & ~np.isin(np.arange(x.shape[1]), children)] = 0
    best = int(shared.mean(axis=1).argmax())
    return best if shared[best].mean() > _MIN_SHARED_VARIANCE else None
