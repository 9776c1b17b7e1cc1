"""A map of the scales alone, under which they are nearer to normal themselves.

The log of a scale mostly has a long tail on one side and a steep wall on the other, so
no one step size suits it. It is *bent* along a hyperbola, whose two arms have different
slopes. Scales that act together, as ordered ones do, lie on a curved ridge. So those
that act linearly are then *sheared* by the curves of the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from blackjax_asvgd._basics import Evaluate, assign, mark_failures, namespace
from blackjax_asvgd._fitting import climb_to_end
from blackjax_asvgd._structure.curves import Curves

# In standard deviations: how far out a full bend has its corner, and how wide that is.
_CORNER, _ROUNDING = 2.0, 1.5
_MAX_STRENGTH = 0.9  # the arms' slopes are 1 - strength and 1 + strength
_DRAWS, _MAX_STEPS = 32, 16  # enough for the few unknowns of each scale
_STEP, _NUDGE = 1e-6, 0.03  # finite differences, of the strength and of a scale


class Bends(NamedTuple):
    """Each point is a column."""

    scales: np.ndarray  # their indices
    centres: np.ndarray  # (scale, 1), as the next two are
    widths: np.ndarray
    strengths: np.ndarray
    shear: np.ndarray  # (scale, curve)

    def forward(
        self, curves: Curves, z: Any
    ) -> tuple[Any, Any, Callable[[np.ndarray], None]]:
        """The new columns, the log Jacobian and the pull-back. NumPy works in place."""
        v = (z[self.scales] - self.centres) / self.widths
        height, slopes, rates = _hyperbola(v, self.strengths)
        bent = self.centres + self.widths * height
        z = assign(z, self.scales, bent)
        if is_sheared := self.shear.any():
            values, of_the_curves = curves.at(z)
            z = assign(z, self.scales, bent + self.shear @ values)

        def pull_back(gradient: np.ndarray) -> None:
            if is_sheared:
                in_values = self.shear.T @ gradient[self.scales]
                curves.pull_back(in_values * of_the_curves, gradient)
            gradient[self.scales] = gradient[self.scales] * slopes + rates / self.widths

        return z, namespace(z).log(slopes).sum(axis=0), pull_back

    def undo(self, curves: Curves, x: np.ndarray) -> None:
        unsheared = x[self.scales] - self.shear @ curves.at(x)[0]
        k, corner = self.strengths, _CORNER * self.strengths
        y = (unsheared - self.centres) / self.widths - corner
        y += k * np.hypot(corner, _ROUNDING)
        v = (y - k * np.sqrt(y**2 + (1 - k**2) * _ROUNDING**2)) / (1 - k**2) + corner
        x[self.scales] = self.centres + self.widths * v


def _hyperbola(v: Any, strengths: np.ndarray) -> tuple[Any, ...]:
    """Its height, its slope, and the derivative of that slope's log."""
    corner = _CORNER * strengths
    radius = ((v - corner) ** 2 + _ROUNDING**2) ** 0.5
    slopes = 1 + strengths * (v - corner) / radius
    height = v + strengths * (radius - np.hypot(corner, _ROUNDING))
    return height, slopes, strengths * _ROUNDING**2 / (radius**3 * slopes)


def fit_bends(
    rng: np.random.Generator,
    evaluate: Evaluate,
    curves: Curves,
    scales: np.ndarray,
    point: np.ndarray,
) -> Bends:
    """By the ELBO of independent normal scales, in conditional coordinates."""
    count, is_straight = len(scales), curves.is_straight(scales)
    is_free = is_straight[:, None] & np.isin(curves.scales, scales[~is_straight])
    first, units = _from_the_hessian(evaluate, curves, scales, point, is_free)
    quantiles = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    v = np.tile(rng.permuted(np.tile(quantiles, (count, 1)), axis=1), 2)
    noise = rng.normal(size=(len(point), _DRAWS))
    around = point[:, None] + np.hstack([noise, -noise])

    def unpacked(free: np.ndarray) -> Bends:
        shifts, logs, leans = free[: 3 * count].reshape(3, count, 1)
        shear = first.shear.copy()
        shear[is_free] += units * free[3 * count :]
        centres = first.centres + first.widths * shifts
        widths = first.widths * np.exp(logs)
        return Bends(scales, centres, widths, _MAX_STRENGTH * np.tanh(leans), shear)

    def elbo(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bends, z = unpacked(rows[0]), around.copy()
        z[scales] = bends.centres + bends.widths * v
        z, log_jacobian, pull_back = bends.forward(curves, z)
        values, gradients = evaluate(z.T)
        gradients = gradients.T.copy()
        in_shear = gradients[scales] @ curves.at(z)[0].T / len(values)
        pull_back(gradients)
        height, slopes, rates = _hyperbola(v, bends.strengths)
        higher, steeper, _ = _hyperbola(v, bends.strengths + _STEP)
        in_height = (gradients[scales] * bends.widths - rates) / slopes
        in_strengths = (in_height * (higher - height) + steeper / slopes - 1) / _STEP
        in_leans = in_strengths * (_MAX_STRENGTH - bends.strengths**2 / _MAX_STRENGTH)
        each = in_height * first.widths / bends.widths, in_height * height + 1, in_leans
        gradient = np.append(np.mean(each, axis=2), in_shear[is_free] * units)
        value = np.mean(values + log_jacobian) + np.log(bends.widths).sum()
        return mark_failures([value], [gradient])

    start = np.zeros((1, 3 * count + is_free.sum()))
    return unpacked(climb_to_end(elbo, start, _MAX_STEPS)[0])


def precision_of(
    evaluate: Evaluate, scales: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Minus the Hessian in the scales."""
    steps = _NUDGE * (np.arange(len(point)) == scales[:, None])
    behind, ahead = np.split(evaluate(point + np.vstack([-steps, steps]))[1], 2)
    return np.nan_to_num(behind - ahead)[:, scales] / (2 * _NUDGE)


def _from_the_hessian(
    evaluate: Evaluate,
    curves: Curves,
    scales: np.ndarray,
    point: np.ndarray,
    is_free: np.ndarray,
) -> tuple[Bends, np.ndarray]:
    """The ridge's direction and widths at the point, and units for the free shears."""
    precision = precision_of(evaluate, scales, point)
    own = np.maximum(precision.diagonal(), 1)[:, None]
    slopes = curves.at(point[:, None])[1] * (curves.scales[:, None] == scales)
    # Each other scale's curves share the shear in proportion to their slopes.
    shares = np.linalg.pinv(slopes) * is_free.any(axis=0)
    shear = is_free * (-precision / own @ shares)
    ridge = np.eye(len(scales)) + shear @ slopes
    widths = np.maximum(np.diag(ridge.T @ precision @ ridge), 1)[:, None] ** -0.5
    spreads = np.abs(slopes).sum(axis=0) * widths[:, 0] + _NUDGE
    units = widths / spreads[np.searchsorted(scales, curves.scales)]
    return Bends(scales, point[scales, None], widths, 0 * widths, shear), units[is_free]
