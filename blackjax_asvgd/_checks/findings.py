"""Reasons to doubt a result. A check yields a few sentences for each it finds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc

from blackjax_asvgd._adaptive import violations
from blackjax_asvgd._basics import map_columns
from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._checks.diagnostics import Diagnostics
from blackjax_asvgd._run import Cloud

# Vehtari et al. (2021) ask for 400. A walker must also be worth several draws, or it
# may still be near its start.
_MIN_ESS, _MIN_ESS_PER_WALKER = 400, 8
_LIGHT_MODE_FACTOR = 0.3  # on those, at the least
_MAX_R_HAT = 1.05  # the ESS is the stricter test, so this only backs it up
# The step size is tuned to about 0.5% of divergent moves, which are mere overshoots.
# Where it cannot fall any further, they mark a part that the walkers cannot enter.
_MAX_DIVERGENT_SHARE, _MAX_DIVERGENT_SHARE_AT_THE_LIMIT = 0.012, 0.002
_CHANCE_DIVERGENCES, _CHANCE_NONFINITE = 20, 2  # counts that prove nothing
_MAX_NONFINITE_SHARE = 0.002  # of short moves, which fail only at a wall
_MIN_EDGE_ACCEPTANCE = 0.5  # well below the 0.8 that the steps are tuned to
MAX_DOUBTFUL = 0.01  # the share of the mass that may be wrong or missing, unannounced
_END = 0.05  # the share of the draws that counts as an end of a coordinate's range
_MAX_GRAIN = 0.2  # of the posterior's width along a coordinate
_MAX_LOGDENSITY_GRAIN = 0.5  # nats

_REPARAMETERISE = (
    "Reparameterise: centred effects make a funnel where their scale is small, and "
    "non-centred ones where the noise is, so try the other form or sum them out. "
    "Straighten any curved ridge, or use a prior that rules that part out."
)
USE_THE_DEFAULTS = (
    "Use more particles or more steps, or `sample` with its defaults: "
    "`method='asvgd'`, `refresh=True` and the full data"
)


class Tally(NamedTuple):
    """Counts of exact moves."""

    moves: int = 0
    divergent: int = 0
    short: int = 0  # with much smaller leapfrog steps
    short_nonfinite: int = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(self, other, strict=True)))


def min_ess(num_walkers: int, share: float = 1.0) -> float:
    """A mode with a small ``share`` of the mass needs less."""
    whole = max(_MIN_ESS, _MIN_ESS_PER_WALKER * num_walkers)
    return whole * min(max(2 * share, _LIGHT_MODE_FACTOR), 1)


def is_settled(diagnostics: Diagnostics, needed: float) -> bool:
    return bool(_shortfalls(diagnostics, needed).max() < 1)


def _shortfalls(diagnostics: Diagnostics, needed: float) -> np.ndarray:
    return np.maximum(
        needed / diagnostics.ess, (diagnostics.r_hat - 1) / (_MAX_R_HAT - 1)
    )


def check_mixing(
    columns: Columns,
    diagnostics: Diagnostics,
    needed: float,
    num_gradients: int,
    asked: float = 0,
) -> Iterator[str]:
    """``needed`` is the least effective sample size, and ``asked`` the user's."""
    ratios = _shortfalls(diagnostics, needed)
    if diagnostics.is_split.any():
        sites = columns.name(ratios * diagnostics.is_split)
        yield (
            f"The chains disagree about {sites}. They "
            "may sit in separate modes, whose weights are then wrong, or the posterior "
            "may be improper. Look at `az.plot_trace`, and make the model identifiable "
            "or use a method for multimodal targets."
        )
    elif not ratios.max() < 1:
        ratios /= min(ratios[columns.coordinates].max(), 1)  # so that one is named
        ess, r_hat = diagnostics.ess.min(), diagnostics.r_hat.max()
        yield (
            f"Exact MCMC did not settle in {columns.name(ratios)} within "
            f"{num_gradients:,} gradient evaluations in a row: the effective sample "
            f"size is {ess:.0f}, and R-hat {r_hat:.2f}. The "
            "posterior may be improper, heavy-tailed or multimodal, or have a funnel "
            "or a thin curved ridge. Check that the priors are proper, reparameterise, "
            "or compare with a long run of NUTS. " + _to_go_on(max(needed, asked, ess))
        )


def check_asked(
    columns: Columns, diagnostics: Diagnostics, asked: float
) -> Iterator[str]:
    if (ess := diagnostics.ess.min()) < asked:
        yield (
            f"The effective sample size of {columns.name(asked / diagnostics.ess)} is "
            f"only {ess:.0f}, and `min_ess={asked:.0f}` was beyond the budget. That is "
            "enough for the other checks. " + _to_go_on(asked)
        )


def _to_go_on(ess: float) -> str:
    return (
        f"To let `sample` run longer, pass `min_ess={round(2 * ess, -2):.0f}`. With "
        "the same `checkpoint`, it goes on from this run."
    )


def check_drift(columns: Columns, drift: np.ndarray, is_exact: bool) -> Iterator[str]:
    if drift.max() >= 1:
        remedy = "Use more particles or more steps" if is_exact else USE_THE_DEFAULTS
        yield (
            f"The mean or sd of {columns.name(drift)} drifts by more than 0.1 sd "
            f"under exact MCMC, so the particles are not yet the posterior. {remedy}."
        )


def check_moves(
    columns: Columns, walkers: Cloud, tally: Tally, is_at_the_limit: bool
) -> Iterator[str]:
    x, _, g = walkers.reshape(-1)  # Stein's identities fail where mass is missing
    scores = np.abs(violations(x - x.mean(axis=0), g)).max(axis=0)
    sites = columns.name_largest(scores / (x.std(axis=0) * g.std(axis=0) + 1e-300))
    if tally.short_nonfinite > max(
        _MAX_NONFINITE_SHARE * tally.short, _CHANCE_NONFINITE
    ):
        yield (
            f"The log density is NaN or infinite right beside the particles: "
            f"{tally.short_nonfinite / tally.short:.1%} of short exact moves met that, "
            f"most likely through {sites}. The posterior is cut off there. If that is "
            "meant, state it as the site's support; if not, look for an overflow or a "
            "failed Cholesky factor."
        )
    share = (
        _MAX_DIVERGENT_SHARE_AT_THE_LIMIT if is_at_the_limit else _MAX_DIVERGENT_SHARE
    )
    if tally.divergent > share * tally.moves + _CHANCE_DIVERGENCES:
        yield (
            f"{tally.divergent / tally.moves:.1%} of exact moves diverged, so a narrow "
            f"part of the posterior may be missing, most likely in {sites}. "
            + _REPARAMETERISE
        )


def turned_back(
    position: np.ndarray, has_diverged: np.ndarray, rate: float, margin: float = 0
) -> np.ndarray:
    """For each coordinate, the share of the draws that a neck may have cost.

    For walkers x moves, with ``rate`` divergences for each effective draw. A divergence
    at one end of a coordinate is a walker that was turned back from a narrow part.
    There it would have stayed for about as many moves as make one effective draw.
    The ``margin`` is so many standard errors of their count.
    """
    count, dimension = has_diverged.sum(), position.shape[-1]
    if count == 0:
        return np.zeros(dimension)

    def gathering(block: np.ndarray) -> list[np.ndarray]:
        low, high = np.quantile(block, [_END, 1 - _END], axis=(0, 1))
        starts = block[has_diverged]
        return [(starts <= low).sum(axis=0), (starts >= high).sum(axis=0)]

    gathered = np.max(map_columns(gathering, [position]), axis=0)
    is_beyond_chance = bdtrc(gathered - 1, count, _END) < _END**2 / dimension
    return (
        is_beyond_chance * rate * ((gathered + margin * gathered**0.5) / count - _END)
    )


def check_necks(columns: Columns, shares: np.ndarray) -> Iterator[str]:
    """For those of ``turned_back``, from steps that could not be made much smaller."""
    if shares.max() > MAX_DOUBTFUL:
        # Slow coordinates move together, so the neck may be along any of these.
        sites = columns.name(3 * shares / shares.max())
        yield (
            f"Exact moves diverged at one end of the range of {sites}. They were few, "
            "but the walkers mix so slowly that a narrow part with real mass may lie "
            f"beyond it. {_REPARAMETERISE}"
        )


def check_edges(columns: Columns, diagnostics: Diagnostics) -> Iterator[str]:
    """Where moves fail, the draws end because of the sampler and not of the density."""
    ratios = _MIN_EDGE_ACCEPTANCE / diagnostics.edge_acceptance[columns.coordinates]
    if ratios.max() > 1:
        yield (
            f"Most exact moves are rejected at the edge of {columns.name(ratios)}, so "
            f"a narrow part of the posterior may lie beyond it. {_REPARAMETERISE}"
        )


def check_rounding(columns: Columns, cloud: Cloud, dtype: Any) -> Iterator[str]:
    """Whether positions or log densities are too coarse for the posterior's width."""
    resolution, x, g = np.finfo(dtype).eps, cloud.position, cloud.gradient
    # 1 / sd(gradient) is the width along one coordinate, with the others held fixed.
    width = np.minimum(x.std(axis=1), 1 / (g.std(axis=1) + 1e-300)) + 1e-300
    grain = resolution * np.abs(x).mean(axis=1) / width
    level = resolution * np.median(np.abs(cloud.logdensity))
    ratios = np.append(grain.max(axis=0) / _MAX_GRAIN, level / _MAX_LOGDENSITY_GRAIN)
    if ratios.max() >= 1:
        yield (
            f"Rounding error in {columns.name(ratios)} is large beside the width of "
            "the posterior. Centre and rescale the data, or use more precision."
        )
