"""Reasons to doubt a result. A check yields a few sentences for each it finds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._checks.moments import Moments, gaps, noise_bound, standard_errors
from blackjax_asvgd._checks.reference import Reference
from blackjax_asvgd._run import Cloud, Draws

_CHAIN_TOLERANCE = 0.1  # in sds
_MAX_DIVERGENT_SHARE = 0.01  # well above what the step size is tuned to
_MAX_NONFINITE_SHARE = 0.002
_MAX_GRAIN = 0.2  # of the posterior's width along a coordinate
_MAX_LOGDENSITY_GRAIN = 0.5  # nats


class Tally(NamedTuple):
    """Counts of exact moves."""

    moves: int = 0
    divergent: int = 0
    short: int = 0  # with much smaller leapfrog steps
    short_nonfinite: int = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(self, other, strict=True)))


def check_optima(columns: Columns, draws: Draws, optima: np.ndarray) -> Iterator[str]:
    if len(optima):
        rows = np.concatenate(draws.position)
        distances = np.abs(optima[0] - rows.mean(axis=0)) / rows.std(axis=0)
        yield (
            "The start found another mode that has real mass and no particles, apart "
            f"from them in {columns.name_largest(distances)}. Make the model "
            "identifiable (order mixture components, fix signs), or use a method for "
            "multimodal targets, such as tempered SMC."
        )


def check_chains(columns: Columns, moments: Moments) -> Iterator[str]:
    core = moments.select(np.s_[..., columns.core])
    pooled, ratios = core.terms(), []
    for chain in range(len(core.mean)):
        terms = core.select(chain).terms()
        noise = standard_errors(terms, pooled)
        noise = np.maximum(
            noise, standard_errors(pooled, pooled) * np.sqrt(len(core.mean))
        )
        bound = noise_bound(noise.size * len(core.mean))
        ratios.append(gaps(terms, pooled) / (_CHAIN_TOLERANCE + bound * noise))
    if (worst := np.max(ratios, axis=(0, 1))).max() > 1:
        yield (
            f"The chains disagree about {columns.name(worst)}. They may sit in "
            "separate modes, whose weights are then wrong. Look at `az.plot_trace`, "
            "and make the model identifiable or use a method for multimodal targets."
        )


def not_settled(
    columns: Columns, ratios: np.ndarray, num_gradients: int
) -> Iterator[str]:
    ratios = ratios / min(ratios[columns.coordinates].max(), 1)  # so that one is named
    yield (
        f"Exact MCMC from the particles did not settle in {columns.name(ratios)}"
        f" within {num_gradients} gradient evaluations. The posterior may be "
        "improper, heavy-tailed or multimodal, or have a funnel or a thin curved "
        "ridge. Check that the priors are proper, reparameterise, or compare with "
        "a long run of NUTS."
    )


def check_drift(
    columns: Columns, moments: Moments, features: np.ndarray, is_exact: bool
) -> Iterator[str]:
    ratios = Reference(moments, columns, lenient=True).misfit(features)
    ratios[columns.logdensity] = 0  # it is not a result
    if not ratios.max() < 1:
        remedy = "Use more particles or more steps"
        if not is_exact:
            remedy += ", or `method='asvgd'` with `refresh=True` and the full data"
        yield (
            f"The mean or sd of {columns.name(ratios)} drifts by more than 0.1 sd "
            f"under exact MCMC, so the particles are not yet the posterior. {remedy}."
        )


def check_moves(columns: Columns, walkers: Cloud, tally: Tally) -> Iterator[str]:
    # Stein's identities, E[g] = 0 and E[(x - mean) g] = -1, fail where mass is missing.
    x, _, g = walkers.reshape(-1)
    terms = np.stack([g * x.std(axis=0), 1 + (x - x.mean(axis=0)) * g])
    scores = np.abs(terms.mean(axis=1)) / (terms.std(axis=1) + 1e-300)
    sites = columns.name_largest(scores.max(axis=0))
    if tally.short_nonfinite > max(_MAX_NONFINITE_SHARE * tally.short, 2):
        yield (
            f"The log density is NaN or infinite right beside the particles: "
            f"{tally.short_nonfinite / tally.short:.1%} of short exact moves met that, "
            f"most likely through {sites}. The posterior is cut off there. If that is "
            "meant, state it as the site's support; if not, look for an overflow or a "
            "failed Cholesky factor."
        )
    if tally.divergent > _MAX_DIVERGENT_SHARE * tally.moves + 20:
        yield (
            f"{tally.divergent / tally.moves:.1%} of exact moves diverged, so a narrow "
            f"part of the posterior may be missing, most likely in {sites}. "
            "Reparameterise: straighten a curved ridge, or open a funnel with a "
            "non-centred form (`numpyro.infer.reparam.LocScaleReparam`)."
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
