"""Comparing another sampler's draws with the walkers' beyond each mean and sd.

Draws can have all of those right, and yet the wrong correlations or a few distinct
values. So they are also compared along axes that mix the coordinates, in the shape of
each marginal, and in their log density, which any wrong dependence lowers.
"""

import math
from collections.abc import Iterator

import numpy as np

from blackjax_asvgd._basics import map_columns
from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._checks.findings import USE_THE_DEFAULTS
from blackjax_asvgd._checks.moments import noise_bound, shares
from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._run import Draws

_AXES = 8  # of the whitening's stiffest, and of its widest
_TOLERANCE = 0.2  # in sds: twice a marginal's, since these are the worst directions
# Draws count as so many independent ones. Fewer are an error in themselves, and more
# may be from a Markov chain, and worth no more than the marginals' check asks.
_FEWEST, _MOST = 100, 400
_MAX_PAIRED = 2000  # dimensions, in which all pairs of coordinates are looked at
_LEVELS = np.linspace(0.05, 0.95, 19)
_MAX_SHAPE_GAP = 0.2  # in a distribution function: 4 standard errors of the fewest


def check_joint(
    columns: Columns, history: Draws, draws: Draws, whitening: Whitening
) -> Iterator[str]:
    """For walkers x moves, and for rows of draws, both in the walkers' coordinates."""
    theirs, ours = (whitening.to_white(each.position) for each in (history, draws))
    found = [*_axes(whitening, ours)]
    axes = np.reshape([axis for axis, _ in found], (-1, ours.shape[1])).T
    chance = np.array([chance for _, chance in found])
    ratios = _sd_gaps(theirs @ axes, ours @ axes, chance)
    shapes = _shape_gaps(history.position, draws.position) / _MAX_SHAPE_GAP
    if not ratios.max(initial=0) < 1:
        sites = columns.name_largest(np.abs(axes[:, ratios.argmax()]))
        finding = f"the wrong correlations or the wrong spread of a sum, in {sites}"
    elif shapes.max() >= 1:
        finding = (
            f"the wrong shape or too few distinct values, in {columns.name(shapes)}"
        )
    elif _is_too_low(history.logdensity, draws.logdensity):
        finding = "log densities that are too low, which shows a wrong dependence"
    else:
        return
    yield (
        "Each mean and sd agrees with exact MCMC, but the joint distribution does not: "
        f"the particles have {finding}. {USE_THE_DEFAULTS}."
    )


def _axes(
    whitening: Whitening, white: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Unit vectors, each with how far the sd of right draws may be off by chance."""
    order, dimension = np.argsort(whitening.stretch), white.shape[1]
    count = np.clip(len(white), _FEWEST, _MOST)
    for axis in {*order[:_AXES], *order[-_AXES:]}:
        yield whitening.basis[:, axis], noise_bound(4 * _AXES) / math.sqrt(2 * count)
    if not 1 < dimension <= _MAX_PAIRED:
        return
    # The draws' own extremes show a correlation that the posterior does not have. By
    # chance alone, they are off by about sqrt(d / N) (Marchenko and Pastur).
    covariance = np.cov(white.T)
    if dimension <= count / 4:
        for axis in np.linalg.eigh(covariance)[1].T[[0, -1]]:
            yield axis, 2 * math.sqrt(dimension / count)
    # So does their closest pair, across which the sd is sqrt(1 - |correlation|).
    pair = np.unravel_index(np.abs(np.triu(covariance, 1)).argmax(), covariance.shape)
    axis = np.zeros(dimension)
    by_chance = noise_bound(dimension**2) * (2 / count) ** 0.5
    axis[[*pair]] = 1, -np.copysign(1, covariance[pair])
    yield axis / np.linalg.norm(axis), 1 - math.sqrt(max(1 - by_chance, 0))


def _sd_gaps(history: np.ndarray, rows: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """For each column, the error of the sd over what is tolerated."""
    terms = shares(history.mean(axis=1), history.var(axis=1))
    _, sd = terms.moments()
    noise = noise_bound(4 * _AXES) * terms.standard_errors(sd)[1]
    return np.abs(rows.std(axis=0) / sd - 1) / (np.maximum(_TOLERANCE, chance) + noise)


def _shape_gaps(history: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each column, about the largest gap between the distribution functions."""
    (quantiles,) = map_columns(lambda x: [np.quantile(x, _LEVELS, (0, 1))], [history])
    found = np.array([np.mean(rows < quantile, axis=0) for quantile in quantiles])
    return np.abs(found - _LEVELS[:, None]).max(axis=0)


def _is_too_low(history: np.ndarray, values: np.ndarray) -> bool:
    """Beyond half an sd, and the fall that sds which are all 10% too large would bring.

    That is d / 10, and a normal's log density has the variance d / 2.
    """
    return history.mean() - values.mean() > history.std() / 2 + history.var() / 5
