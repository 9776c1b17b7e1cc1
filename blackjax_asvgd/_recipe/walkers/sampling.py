"""The warm walkers go on until their history holds enough independent draws."""

import math

import numpy as np

from blackjax_asvgd._checks import Reference, Tally, diagnose, min_ess
from blackjax_asvgd._recipe.coordinates.base import as_draws
from blackjax_asvgd._recipe.hmc.walk import Walk
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.walkers.goals import (
    MARGIN,
    Goals,
    growth_for_precision,
    is_out_of_reach,
)
from blackjax_asvgd._recipe.walkers.rivalry import with_the_better_side
from blackjax_asvgd._recipe.walkers.tuning import past_a_neck, retune
from blackjax_asvgd._recipe.walkers.visit import RunawayError, Sampled, Visit
from blackjax_asvgd._run import Cost, Draws

# Beyond this, or if it is large, the history is thinned, if it has draws enough.
_MAX_KEPT_MOVES = 256
# A round is short, for Ctrl-C and the checkpoint, but long enough to hide its overhead.
_ROUND_GRADIENTS, _MIN_ROUND_MOVES = 400, 8  # the first are in a row
_MAX_GROWTH = 2.0  # of the history, from one look at the diagnostics to the next
_WORTH_RETUNING = 2.0  # a growth, beside which the gradients of tuning are few
# With fewer effective draws a walker so far, the history is dropped as still cold.
_STILL_WARMING = 5
# It is also dropped if the whitening's widest axis grows by this factor. The walkers
# were then still spreading along it, which no single coordinate need show.
_STILL_SPREADING = 2.0
_WORTH_SMALLER_STEPS = 0.02  # the share of the draws that a neck may have cost


class Sample:
    """``ess`` is the effective sample size to reach. The draws may be another's."""

    def __init__(self, ess: float, *, supplies_draws: bool) -> None:
        self._ess, self.supplies_draws = ess, supplies_draws

    def advance(
        self, rng: np.random.Generator, job: Job, visit: Visit
    ) -> tuple[Visit, Draws]:
        """One round of moves, or a look at those so far. Also the history."""
        goals = self._goals(job, visit.share, visit.asked)
        state = visit.sampled or _afresh(visit.walkers, goals.min_moves)
        if state.num_moves >= state.moves_wanted:
            planned = _looked_over(rng, job, goals, state, visit.cost)
            return visit._replace(sampled=planned), state.history
        walk = job.walk(rng, state.walkers, _moves_for_a_round(state))
        if not walk.history.is_bounded():
            raise RunawayError
        state = _extended(goals, state, walk)
        return visit._replace(sampled=state), state.history

    def _goals(self, job: Job, share: float, asked: float) -> Goals:
        return Goals.of(job, self._ess, self.supplies_draws, share, asked)


def _afresh(walkers: Walkers, moves_wanted: int) -> Sampled:
    position, logdensity, _ = walkers.cloud.take(np.s_[:, None]).take(np.s_[:, :0])
    history, no_moves = Draws(position, logdensity), logdensity.astype(bool)
    records = no_moves, no_moves, no_moves.astype(int)
    return Sampled(walkers, history, *records, 1, moves_wanted, Tally(), 0)


def _moves_for_a_round(state: Sampled) -> int:
    affordable = _ROUND_GRADIENTS // state.walkers.steps_per_move()
    in_memory = max(state.walkers.moves_in_memory() // 4, _MIN_ROUND_MOVES)
    num_moves = min(state.moves_wanted - state.num_moves, affordable, in_memory)
    pair = 2 * state.thinning  # so that the history can always be halved
    return -(-num_moves // pair) * pair


def _extended(goals: Goals, state: Sampled, walk: Walk) -> Sampled:
    thinning = state.thinning
    kept = np.s_[:, thinning - 1 :: thinning]
    new = as_draws(state.walkers.coordinates, walk.history.take(kept))
    so_far = state.divergences.max(axis=1, initial=0)[:, None]
    so_far = so_far + walk.has_diverged.cumsum(axis=1)
    pairs = zip(
        (*state.history, state.has_moved, state.has_diverged, state.divergences),
        (*new, walk.has_moved[kept], walk.has_diverged[kept], so_far[kept]),
        strict=True,
    )
    arrays = [np.concatenate(pair, axis=1) for pair in pairs]
    most = min(_MAX_KEPT_MOVES, state.walkers.moves_in_memory())
    if arrays[0].shape[1] > max(most, 2 * goals.kept_moves):
        arrays, thinning = [array[:, 1::2].copy() for array in arrays], 2 * thinning
    position, logdensity, has_moved, has_diverged, divergences = arrays
    return state._replace(
        walkers=walk.walkers,
        history=Draws(position, logdensity),
        has_moved=has_moved,
        has_diverged=has_diverged,
        divergences=divergences,
        thinning=thinning,
        tally=state.tally.plus(walk.tally),
        sequential=state.sequential + walk.sequential,
    )


def _looked_over(
    rng: np.random.Generator, job: Job, goals: Goals, state: Sampled, spent: Cost
) -> Sampled:
    """Diagnose the history. Then end it, or plan more moves, perhaps better tuned."""
    diagnostics = diagnose(state.history, state.has_moved)
    state, walkers = state._replace(diagnostics=diagnostics), state.walkers
    if diagnostics.is_split.any():  # no number of moves would join the walkers
        return ended(job, state)
    shares = state.turned_back()
    if walkers.can_halve_steps() and shares.max() > _WORTH_SMALLER_STEPS:
        walkers = past_a_neck(job, walkers, state.history, int(shares.argmax()))
        return _afresh(walkers, state.num_moves)
    growth = growth_for_precision(job, goals, state, spent)
    if diagnostics.ess.min() < goals.min_ess and goals.needs_a_verdict:
        # Walkers that never moved would count as one draw each.
        needed = goals.min_ess / max(diagnostics.ess.min() - job.widths.walkers / 2, 1)
        if is_out_of_reach(job, goals, needed, state, spent):
            return _given_up(rng, job, goals, state)
        growth = max(growth, needed)
    elif growth <= 1:
        return ended(job, state)
    moves_wanted = int(state.num_moves * min(MARGIN * growth, _MAX_GROWTH))
    state = state._replace(moves_wanted=moves_wanted)
    if moves_wanted >= _WORTH_RETUNING * state.num_moves:
        return _retuned(rng, job, goals, state, spent)
    return state


def ended(job: Job, state: Sampled) -> Sampled:
    reference = Reference.of(job.features(state.history), job.features.columns)
    return state._replace(reference=reference)


def _retuned(
    rng: np.random.Generator, job: Job, goals: Goals, state: Sampled, spent: Cost
) -> Sampled:
    """A longer history shows the tails, and so gives a better tuning and choice."""
    assert state.diagnostics
    old, walkers, is_outdated = state.walkers, state.walkers, False
    if state.thinning == 1:  # or else it does not show what one move does
        walkers = retune(job, old, state.history)
        before, after = (w.whitening.stretch.max(initial=1) for w in (old, walkers))
        ess = state.diagnostics.ess_bulk.min() * spent.sequential / state.sequential
        # Those whose steps were halved have dropped one history already.
        is_cold = (
            ess < _STILL_WARMING * job.widths.walkers and not old.has_halved_steps()
        )
        is_outdated = is_cold or after > _STILL_SPREADING * before
    walkers, restarts = _tried(rng, job, state, walkers)
    if restarts:
        return _afresh(walkers, goals.min_moves)
    # The plan was for so many gradients, and longer moves also get further.
    share = min(old.steps_per_move() / walkers.steps_per_move(), 1)
    if is_outdated:
        return _afresh(walkers, max(int(share * state.moves_wanted), goals.min_moves))
    moves = state.num_moves + math.ceil(share * (state.moves_wanted - state.num_moves))
    return state._replace(walkers=walkers, moves_wanted=moves)


def _given_up(
    rng: np.random.Generator, job: Job, goals: Goals, state: Sampled
) -> Sampled:
    """It ends, unless the conditional coordinates were at fault."""
    if state.walkers.coordinates is job.conditional:
        walkers, restarts = _tried(rng, job, state, state.walkers)
        if restarts:
            return _afresh(walkers, goals.min_moves)
    return ended(job, state)


def _tried(
    rng: np.random.Generator, job: Job, state: Sampled, walkers: Walkers
) -> tuple[Walkers, bool]:
    """The walkers on the better side, and whether they should start a new history.

    One that is too slow for the checks would hold back what a new map gathers, and may
    lack what the old map could not reach.
    """
    assert state.diagnostics
    ess, count = state.diagnostics.ess.min(), job.widths.walkers
    price = state.sequential * count / ess
    new = with_the_better_side(rng, job, walkers, state.history, price)
    is_new = new.coordinates is not state.walkers.coordinates
    return new, is_new and ess < min_ess(count)
