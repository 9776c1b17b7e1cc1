"""The warm walkers go on until their history holds enough independent draws."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._checks import Mixing, Reference, Tally, diagnose, min_ess
from blackjax_asvgd._recipe.coordinates.base import Coordinates
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.hmc import Walk, Walkers, walkers_layout
from blackjax_asvgd._recipe.stages.warm_up import RunawayError, WarmUp, gather
from blackjax_asvgd._recipe.tuning import retune
from blackjax_asvgd._run import Cost, Draws, Layout, Run, Stage

# The errors of means are then at most about 0.04 sd before the polish.
ESS_FOR_DRAWS, ESS_FOR_A_CHECK = 800, 1000
# Against so many, an error of 0.2 sd shows in any of hundreds of means and sds.
ESS_FOR_A_REVIEW = 4000
_TAIL_SHARE = 2 / 3  # of that is enough in the tails
# In a heavy tail one walker's excursion can inflate an sd, whatever the ranks say.
_MAX_SD_ERROR = 0.07  # a standard error, as a share of the sd
_MIN_MOVES = 32
# At least the first, since a rejected move repeats its draw. With the second, products
# of coordinates are about as precise as those of independent draws.
_MOVES_PER_DRAW, _MOVES_PER_PRECISE_DRAW = 1.5, 2.3
_MAX_KEPT_MOVES = 256  # beyond which the history is thinned, if it has draws enough
_ROUND_GRADIENTS = 400  # in a row
_MAX_GROWTH = 2.0  # of the history, from one look at the diagnostics to the next
_MIN_GROWTH = 1.03  # less is worth another look only if the verdict needs it
_MARGIN = 1.1  # on the growth, since the diagnostics are noisy
_WORTH_RETUNING = 2.0  # a growth
_STILL_WARMING = 5  # effective draws a walker, below which the history is dropped
# It is also dropped if the whitening's widest axis grows by this factor. The walkers
# were then still spreading along it, which no single coordinate need show.
_STILL_SPREADING = 2.0
# Budgets for one mode. Precision is worth the first, and a verdict the second.
_USUAL_BUDGET = Cost(gradients=245_000, sequential=4300)
_MAX_SEQUENTIAL = 16_000
_MIN_SEQUENTIAL_TO_GIVE_UP = 3000
_MIN_SHARE_FOR_A_VERDICT = 0.005


class Mixed(NamedTuple):
    walkers: Walkers
    history: Draws  # (walker, kept move, ...), in the model's coordinates
    has_moved: np.ndarray  # (walker, kept move): whether the move was accepted
    thinning: int  # moves for each that is kept
    moves_wanted: int  # before the next look at the diagnostics
    tally: Tally
    sequential: int  # gradients in a row, in this stage
    mixing: Mixing | None = None  # at the last look
    reference: Reference | None = None  # at the end

    @property
    def num_moves(self) -> int:
        return self.history.position.shape[1] * self.thinning


def mixed_layout(coordinates: Coordinates) -> Layout:
    return Layout(
        Mixed,
        *("has_moved", "thinning", "moves_wanted", "sequential"),
        walkers=walkers_layout(coordinates),
        history=Layout(Draws, "position", "logdensity"),
        tally=Layout(Tally, "moves", "divergent", "short", "short_nonfinite"),
        mixing=Layout(
            Mixing, "ess_bulk", "ess_tail", "r_hat", "is_split", "edge_acceptance"
        ),
        reference=Layout(Reference, "mean", "sd", "noise", "is_ignored"),
    )


class Mix(Stage[Mixed]):
    name = "sampling"

    def __init__(
        self,
        job: Job,
        warm_up: WarmUp,
        goal: float,
        share: float,
        *,
        supplies_draws: bool,
    ) -> None:
        """``goal`` is the effective sample size to reach in every coordinate.

        A mode with a small ``share`` of the mass gets less, and has smaller budgets.
        """
        self._job, self._warm_up, num_walkers = job, warm_up, job.widths.walkers
        self._num_draws = supplies_draws * share * job.settings.num_draws
        self._min_ess = min_ess(num_walkers, share)
        self._needs_a_verdict = share > _MIN_SHARE_FOR_A_VERDICT
        self._effort = self._min_ess / min_ess(num_walkers)
        self._goal = max(self._effort * goal, self._min_ess * 1.25)
        self._min_moves = max(
            _MIN_MOVES, math.ceil(_MOVES_PER_DRAW * self._num_draws / num_walkers)
        )

    def expected_gradients(self, run: Run) -> int:
        moves = max(self._min_moves, 3 * self._goal // self._job.widths.walkers)
        if not self.has_begun(run):
            return int(moves) * self._warm_up.gradients_per_move(run)
        state = self.state(run)
        moves = state.moves_wanted if state.mixing else max(moves, state.moves_wanted)
        steps = state.walkers.steps_per_move() * self._job.widths.walkers
        return int(moves - state.num_moves) * steps

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job = self._job
        if self.has_begun(run):
            state = self.state(run)
        else:
            state = self._afresh(self._warm_up.state(run), self._min_moves)
        affordable = _ROUND_GRADIENTS // state.walkers.steps_per_move()
        num_moves = min(state.moves_wanted - state.num_moves, affordable)
        pair = 2 * state.thinning  # so that the history can always be halved
        walk = job.walk(rng, state.walkers, -(-num_moves // pair) * pair)
        run = run.charge(*walk.cost)
        if not walk.history.is_bounded():
            raise RunawayError
        state = self._extended(state, walk)
        if self._num_draws:
            run = replace(run, draws=gather(state.history, job.settings))
        if state.num_moves < state.moves_wanted:
            return self.go_on(run, state)

        mixing = diagnose(np.dstack(state.history), state.has_moved)
        state = state._replace(mixing=mixing)
        moves_wanted = self._moves_wanted(run, state)
        if moves_wanted <= state.num_moves:
            reference = Reference.of(job.features(state.history), job.features.columns)
            return self.finish(run, state._replace(reference=reference))
        # A longer history shows the tails, and so gives a better tuning.
        if moves_wanted >= _WORTH_RETUNING * state.num_moves and state.thinning == 1:
            walkers, cost = retune(job, state.walkers, state.history)
            old, new = (
                w.whitening.stretch.max(initial=1) for w in (state.walkers, walkers)
            )
            run, state = run.charge(*cost), state._replace(walkers=walkers)
            is_cold = mixing.ess_bulk.min() < _STILL_WARMING * job.widths.walkers
            if is_cold or new > _STILL_SPREADING * old:
                state = self._afresh(walkers, moves_wanted)
        return self.go_on(run, state._replace(moves_wanted=moves_wanted))

    def _afresh(self, walkers: Walkers, moves_wanted: int) -> Mixed:
        position, logdensity, _ = walkers.cloud.take(np.s_[:, None]).take(np.s_[:, :0])
        history = Draws(position, logdensity)
        return Mixed(
            walkers, history, logdensity.astype(bool), 1, moves_wanted, Tally(), 0
        )

    def _extended(self, state: Mixed, walk: Walk) -> Mixed:
        thinning = state.thinning
        kept = np.s_[:, thinning - 1 :: thinning]
        new = self._job.coordinates.to_model(
            walk.history.take(kept), state.walkers.form
        )
        pairs = zip(
            (*state.history, state.has_moved), (*new, walk.has_moved[kept]), strict=True
        )
        arrays = [np.concatenate(pair, axis=1) for pair in pairs]
        if arrays[0].shape[1] > max(_MAX_KEPT_MOVES, 2 * self._min_moves):
            arrays, thinning = [array[:, 1::2] for array in arrays], 2 * thinning
        position, logdensity, has_moved = arrays
        return state._replace(
            walkers=walk.walkers,
            history=Draws(position, logdensity),
            has_moved=has_moved,
            thinning=thinning,
            tally=state.tally.plus(walk.tally),
            sequential=state.sequential + walk.cost.sequential,
        )

    def _moves_wanted(self, run: Run, state: Mixed) -> int:
        """In all. It takes the effective sample size to grow in step with the moves."""
        assert state.mixing is not None
        mixing, num_walkers = state.mixing, self._job.widths.walkers
        if mixing.is_split.any():
            return 0
        growth = self._growth_for_precision(run, state, mixing)
        if mixing.ess.min() < self._min_ess and self._needs_a_verdict:
            # Walkers that never moved would count as one draw each.
            needed = self._min_ess / max(mixing.ess.min() - num_walkers / 2, 1)
            affordable = 1 + (_MAX_SEQUENTIAL - run.cost.sequential) / state.sequential
            if needed > affordable and run.cost.sequential > _MIN_SEQUENTIAL_TO_GIVE_UP:
                return 0
            growth = max(growth, needed)
        elif growth < _MIN_GROWTH:
            return 0
        return int(state.num_moves * min(_MARGIN * growth, _MAX_GROWTH))

    def _growth_for_precision(self, run: Run, state: Mixed, mixing: Mixing) -> float:
        """As far as the usual budget goes."""
        job, columns = self._job, self._job.features.columns
        ess = np.minimum(mixing.ess_bulk, mixing.ess_tail / _TAIL_SHARE)
        growth = self._goal / ess[columns.coordinates].min()
        if self._num_draws:
            _, sd_errors = Reference.of(np.dstack(state.history), columns).noise
            moves = _MOVES_PER_PRECISE_DRAW * self._num_draws / job.widths.walkers
            growth = max(
                growth,
                sd_errors[columns.coordinates].max() * self._effort / _MAX_SD_ERROR,
                moves / state.num_moves,
            )
        left = min(
            self._effort * _USUAL_BUDGET.sequential - run.cost.sequential,
            (self._effort * _USUAL_BUDGET.gradients - run.cost.gradients)
            / job.widths.walkers,
        )
        return min(growth, 1 + left / state.sequential / _MARGIN)
