"""Fitting the learned map, by regressing the model's gradients on positions.

In the terms of ``learned.py``, a child's gradient is about p (m - x), which is linear
in all that is unknown but the rate. Walkers that have not entered a neck say too little
about it. But the regression needs no draws, so it is also given *probes*: draws that
the funnel so far has carried down the neck, and then further with each better fit.
"""

from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from blackjax_asvgd._basics import Evaluate, evenly
from blackjax_asvgd._checks import noise_bound
from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN, Funnel, Learned
from blackjax_asvgd._run import Cloud

# How much the log weight grows in the deepest probes of each fit. At the end the neck
# is 400 times narrower than where the walkers are.
_DEPTHS = 2.0, 5.0, 8.0, 12.0
_PROBES = 256  # for each fit: over ten for each unknown of a child
_MAX_ANCHORS = 8  # such as the coefficients of a regression for the groups' means
_MIN_SHARED_VARIANCE = 0.1  # with the children's residuals, which makes an anchor
_SAMPLE = 64  # children that the rate and the anchors are chosen by, to bound the time
_MAX_WEIGHT = 1e30  # so that the regression cannot overflow at any rate that it tries
MIN_GAIN = 1.0  # in the loss, to which a normal coordinate adds 1


def learn_map(density: Evaluate, draws: Cloud) -> Learned:
    """From rows of draws. Funnels are added for as long as each lowers the loss."""
    learned = AS_WRITTEN
    while (scale := _likeliest_scale(draws)) is not None:
        longer, opened = with_funnel(density, learned, draws, scale)
        if not loss(opened) < loss(draws) - MIN_GAIN:
            break
        learned, draws = longer, opened
    return learned


def with_funnel(
    density: Evaluate, learned: Learned, draws: Cloud, scale: int
) -> tuple[Learned, Cloud]:
    """One more, for rows of draws in the coordinates so far. Also those in the new."""
    x, values, gradient = draws
    guess = _guess(x, _log_sizes(gradient), scale)
    funnel = _fitted(partial(learned.evaluate, density), x, gradient, guess)
    opened = Cloud(funnel.inverse(x), values, funnel.pull_back(x, gradient))
    return Learned([*learned.funnels, funnel]), opened


def loss(draws: Cloud) -> float:
    """The Fisher divergence from the nearest independent normals, up to a constant."""
    x, _, gradient = draws.reshape(-1)
    return float(np.nan_to_num(x.std(axis=0) @ gradient.std(axis=0), nan=np.inf))


def _likeliest_scale(draws: Cloud) -> int | None:
    """The coordinate that best tells the sizes of the others' gradients, if any."""
    x, logs = draws.position, _log_sizes(draws.gradient)
    units, logs = (_unit_columns(a - a.mean(axis=0)) for a in (x, logs))
    scale = int(np.argmax(_shared(units, logs) - _dot(units, logs) ** 2))
    scores = np.delete(units[:, scale] @ logs, scale) * np.sqrt(len(x))
    is_real = np.abs(scores).max(initial=0) > noise_bound(x.shape[1] ** 2)
    return scale if is_real else None


def _log_sizes(gradient: np.ndarray) -> np.ndarray:
    sizes = np.abs(gradient)  # one that is nearly 0 by chance says little
    return np.log(sizes + np.quantile(sizes, 0.02, axis=0) + 1e-300)


def _guess(x: np.ndarray, logs: np.ndarray, scale: int) -> Funnel:
    """Its first children are those whose gradients grow most clearly along it."""
    scores = x[:, scale] @ _unit_columns(logs - logs.mean(axis=0))
    scores[scale] = 0
    scores *= np.sign(scores @ np.abs(scores))
    children = np.flatnonzero(scores >= scores.max() / 2)
    (variance, covariance), _ = np.cov(x[:, scale], logs[:, children].mean(axis=1))
    rate = 2 * covariance / variance
    origin, zeros = x[:, [scale]].mean(axis=0), np.zeros(len(children))
    no_change = zeros, zeros + 1, zeros, zeros[None]
    return Funnel(np.array([scale]), origin, rate, children, *no_change)


def _fitted(
    density: Evaluate, x: np.ndarray, gradient: np.ndarray, guess: Funnel
) -> Funnel:
    funnel = _refitted(guess, x, gradient)
    starts = x[evenly(len(x), _PROBES)]
    for depth in _DEPTHS:
        z = funnel.inverse(starts)
        z[:, funnel.parents[0]] += np.linspace(0, depth / funnel.rate, _PROBES)
        values, at_probes = density(probes := funnel.forward(z)[0])
        is_finite = np.isfinite(values + at_probes.sum(axis=1))
        pairs = (x, probes), (gradient, at_probes)
        funnel = _refitted(funnel, *(np.vstack([a, b[is_finite]]) for a, b in pairs))
    return funnel


def _refitted(funnel: Funnel, x: np.ndarray, gradient: np.ndarray) -> Funnel:
    """With a better rate, any further anchors, and all the children that it has."""
    weight, _ = funnel.features(x)
    if len(funnel.children) == 0 or not weight.max() < _MAX_WEIGHT:
        return funnel
    fit = partial(_regressed, x, gradient, (1 + weight) ** -0.5)
    some = funnel.children[evenly(len(funnel.children), _SAMPLE)]
    funnel = funnel._replace(children=np.unique(some))

    while len(funnel.parents) <= _MAX_ANCHORS:
        if (anchor := _next_anchor(x, gradient, *fit(funnel))) is None:
            break
        funnel = funnel._replace(
            parents=np.append(funnel.parents, anchor),
            origin=np.append(funnel.origin, x[:, anchor].mean()),
            children=np.setdiff1d(funnel.children, anchor),
        )

    def misfit(rate: float) -> float:
        residuals = fit(funnel._replace(rate=rate))[1]
        return np.log(np.sum(residuals**2, axis=0) + 1e-300).sum()

    bounds = sorted([funnel.rate / 2, 3 * funnel.rate])
    rate = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-3}).x
    others = np.setdiff1d(np.arange(x.shape[1]), funnel.parents)
    funnel, _ = fit(funnel._replace(rate=rate, children=others))
    # The prior of a child outweighs its data in the deepest tenth of the rows.
    is_child = funnel.prior * np.quantile(funnel.features(x)[0], 0.9) > funnel.data
    return Funnel(*funnel[:3], *(array[..., is_child] for array in funnel[3:]))


def _next_anchor(
    x: np.ndarray, gradient: np.ndarray, funnel: Funnel, residuals: np.ndarray
) -> int | None:
    """Draws show one by what is left of the children, and probes by their residuals."""
    units, children = _unit_columns(x - x.mean(axis=0)), funnel.children
    shared = np.zeros(x.shape[1])
    for rest in (funnel.inverse(x)[:, children], residuals):
        # Each row counts alike, or the few deepest would correlate with anything.
        rest = _unit_columns(_unit_columns(np.nan_to_num(rest).T).T)
        found = _shared(units, rest)
        found[children] -= _dot(units[:, children], rest) ** 2
        shared = np.maximum(shared, found / len(children))
    shared[funnel.parents] = 0
    is_likely = shared > max(_MIN_SHARED_VARIANCE, shared.max() / 2)
    # Children follow one another too, but only an anchor is held by all of them.
    stiffness = x.std(axis=0) * gradient.std(axis=0)
    return int(np.argmax(is_likely * stiffness)) if is_likely.any() else None


def _regressed(
    x: np.ndarray, gradient: np.ndarray, row_weights: np.ndarray, funnel: Funnel
) -> tuple[Funnel, np.ndarray]:
    """With the coefficients of each child, and the weighted residuals."""
    weight, features = funnel.features(x)
    design = row_weights * np.hstack([weight * features, weight**0])
    solver = np.linalg.pinv(_unit_columns(design)) / _norms(design)[:, None]
    own = row_weights * x[:, funnel.children]
    targets = np.stack([row_weights * gradient[:, funnel.children], weight * own, own])
    # Less what the shared features explain, g = -prior u - data v.
    g, u, v = targets - design @ (solved := solver @ targets)
    gu, gv, uu, uv, vv = map(_dot, (g, g, u, u, v), (u, v, u, v, v))
    data = np.maximum((gu * uv - gv * uu) / (uu * vv - uv**2), 0)
    prior = -(gu + data * uv) / uu
    *coupling, offset = solved[0] + prior * solved[1] + data * solved[2]
    fitted = Funnel(*funnel[:4], prior, data, offset, np.array(coupling))
    return fitted, g + prior * u + data * v


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.vecdot(first.T, second.T)


def _norms(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrix, axis=0) + 1e-300


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    return matrix / _norms(matrix)


def _shared(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each column's sum of squared products with the others, with no d x d matrix."""
    return _dot(columns, np.linalg.multi_dot([others, others.T, columns]))
