"""How long the walkers' history should be, and what it may cost."""

import math
from typing import NamedTuple

from blackjax_asvgd._checks import Reference, min_ess
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.walkers.visit import Sampled
from blackjax_asvgd._run import Cost

# The errors of means are then at most about 0.04 sd before the polish.
ESS_FOR_DRAWS, ESS_FOR_A_CHECK = 800, 1000
# Against so many, an error of 0.2 sd shows in any of hundreds of means and sds.
ESS_FOR_A_REVIEW = 4000
# In a heavy tail one walker's excursion can inflate an sd, whatever the ranks say.
_MAX_SD_ERROR = 0.07  # a standard error, as a share of the sd
_MAX_GROWTH_FOR_SDS = 3.0  # of the effective sample size, since an sd may be infinite
_MIN_MOVES = 32  # of a walker, below which its autocorrelation cannot be told
# At least the first, since a rejected move repeats its draw. With the second, products
# of coordinates are about as precise as those of independent draws.
_MOVES_PER_DRAW, _MOVES_PER_PRECISE_DRAW = 1.5, 2.3
MARGIN = 1.1  # on a planned growth, since the diagnostics are noisy
_SPARE_SHARE = 3.0  # a factor, since a mode's share is at first only a guess
_MIN_SHARE_FOR_A_VERDICT = 0.005  # half of what may fail its checks without a warning


class Goals(NamedTuple):
    """A mode with a small share of the mass has lower ones, and smaller budgets."""

    ess: float  # in every coordinate, for precision
    min_ess: float  # in every feature, for the checks
    needs_a_verdict: bool
    effort: float  # from 0 to 1
    patience: float  # from 1 up: a factor on the budgets for a verdict
    num_draws: float  # that the history must supply
    min_moves: int
    kept_moves: int  # that thinning must leave

    @classmethod
    def of(
        cls, job: Job, ess: float, supplies_draws: bool, share: float, asked: float
    ) -> "Goals":
        """``ess`` is for a mode with all the mass, and ``asked`` is the user's."""
        share, num_walkers = min(_SPARE_SHARE * share + 1e-3, 1), job.widths.walkers
        needed = min_ess(num_walkers, share)
        effort = needed / min_ess(num_walkers)
        num_draws = supplies_draws * share * job.settings.num_draws
        ess = max(effort * ess, needed * 1.25)
        for_draws, for_ess = (
            max(math.ceil(_MOVES_PER_DRAW * count / num_walkers), _MIN_MOVES)
            for count in (num_draws, max(ess, asked))
        )
        return cls(
            ess=ess,
            min_ess=max(needed, asked),
            needs_a_verdict=share > _MIN_SHARE_FOR_A_VERDICT,
            effort=effort,
            patience=max(asked / budgets.ESS_FOR_A_BUDGET, 1),
            num_draws=num_draws,
            min_moves=for_draws,
            kept_moves=max(for_draws, for_ess),
        )


def is_out_of_reach(
    job: Job, goals: Goals, growth: float, state: Sampled, spent: Cost
) -> bool:
    num_sides = 2 if job.conditional else 1  # see `with_the_better_side`
    budget = goals.patience * num_sides * budgets.IN_A_ROW_FOR_A_VERDICT
    left = budget - spent.sequential
    has_tried = spent.sequential > goals.patience * budgets.IN_A_ROW_BEFORE_GIVING_UP
    return has_tried and growth > 1 + left / state.sequential


def growth_for_precision(job: Job, goals: Goals, state: Sampled, spent: Cost) -> float:
    """How many times longer the history should be, as far as the budget goes.

    The effective sample size is taken to grow in step with the moves.
    """
    assert state.diagnostics
    columns, num_walkers = job.features.columns, job.widths.walkers
    growth = goals.ess / state.diagnostics.ess_bulk[columns.coordinates].min()
    if goals.num_draws:
        _, sd_errors = Reference.of(state.history, columns).noise
        for_sds = sd_errors[columns.coordinates].max() * goals.effort / _MAX_SD_ERROR
        moves = _MOVES_PER_PRECISE_DRAW * goals.num_draws / num_walkers
        growth = max(
            growth, min(for_sds, _MAX_GROWTH_FOR_SDS * growth), moves / state.num_moves
        )
    left = min(
        goals.effort * budgets.IN_A_ROW - spent.sequential,
        (goals.effort * budgets.WALKERS - spent.gradients) / num_walkers,
    )
    return min(growth, 1 + left / state.sequential / MARGIN)
