"""HMC in ever longer windows. After each, the walkers' coordinates are fitted anew."""

from dataclasses import replace

import numpy as np

from blackjax_asvgd._recipe.coordinates.base import is_same_form
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.hmc import Walk, Walkers
from blackjax_asvgd._recipe.tuning import Memories, retune
from blackjax_asvgd._run import Draws, Run, Settings, Stage

_WINDOWS = 6, 10, 16, 28, 48, 80  # moves
_MIN_WINDOWS = 2  # and one more if the model is re-centred
_LONG_WINDOW = 500  # gradients in a row, after which no other window begins
# The walkers are warm if this is all that they remember after half a window.
_MAX_MEMORY = 0.3  # a correlation
# A walker is lost if it hardly moves, or lies this far below the others of its chain.
_STUCK_ACCEPTANCE = 0.02
_FAR_BELOW, _FAR_BELOW_IN_SDS = 10.0, 4.0  # nats, and on top sds of the log density
_MEDIAN_DEVIATION = 0.675  # of a standard normal


class RunawayError(ArithmeticError):
    """The walkers left every bound, as on an improper posterior."""


class WarmUp(Stage[Walkers]):
    """Its first state, the cold walkers, is handed to it."""

    name = "warm-up"

    def __init__(self, job: Job, *, supplies_draws: bool) -> None:
        self._job, self._supplies_draws = job, supplies_draws

    def expected_gradients(self, run: Run) -> int:
        window = run.round if self.has_begun(run) else 0
        moves = sum(_WINDOWS[window : max(window + 1, 4)])
        return moves * self.gradients_per_move(run)

    def gradients_per_move(self, run: Run) -> int:
        steps = self.state(run).steps_per_move() if self.has_begun(run) else 4
        return steps * self._job.widths.walkers

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job, walkers = self._job, self.state(run)
        walk = job.walk(rng, walkers, _WINDOWS[run.round], is_strict=run.round > 1)
        run = run.charge(*walk.cost)
        if not walk.history.is_bounded():
            raise RunawayError
        sources = _replacements(rng, walk, job.settings.num_chains)
        history = walk.history.take(sources)
        draws = job.coordinates.to_model(history, walkers.form)
        if self._supplies_draws:
            run = replace(run, draws=gather(draws, job.settings))

        walkers = walk.walkers._replace(cloud=history.take(np.s_[:, -1]))
        tuned, cost = retune(job, walkers, draws, history)
        memory = Memories.of(draws, job.settings.num_chains).half_window
        is_reshaped = not is_same_form(tuned.form, job.coordinates.as_written)
        is_warm = (
            run.round + 1 >= _MIN_WINDOWS + is_reshaped
            and np.array_equal(sources, np.arange(len(sources)))
            and memory < _MAX_MEMORY
        )
        is_dear = run.round > _MIN_WINDOWS and walk.cost.sequential > _LONG_WINDOW
        if is_warm or is_dear or run.round + 1 == len(_WINDOWS):
            return self.finish(run.charge(*cost), tuned)
        return self.go_on(run.charge(*cost), tuned)


def gather(history: Draws, settings: Settings) -> Draws:
    """Each chain's draws, taken evenly from the history of its own walkers."""
    position, logdensity = history
    by_chain = Draws(
        position.reshape(settings.num_chains, -1, position.shape[-1]).astype(
            float, copy=False
        ),
        logdensity.reshape(settings.num_chains, -1),
    )
    return by_chain.filled(settings.num_particles)


def _replacements(rng: np.random.Generator, walk: Walk, num_chains: int) -> np.ndarray:
    """For each walker itself or, if it is lost, another of its chain."""
    late = walk.history.logdensity[:, walk.acceptance.shape[1] // 2 :]
    levels = late.mean(axis=1).reshape(num_chains, -1)
    upper = np.quantile(levels, 0.75, axis=1, keepdims=True)
    by_chain = late.reshape(num_chains, -1)
    deviations = by_chain - np.median(levels, axis=1, keepdims=True)
    spread = np.median(np.abs(deviations)) / _MEDIAN_DEVIATION
    is_low = levels < upper - _FAR_BELOW - _FAR_BELOW_IN_SDS * spread
    is_stuck = walk.acceptance.mean(axis=1).reshape(levels.shape) < _STUCK_ACCEPTANCE
    sources = np.arange(levels.size).reshape(levels.shape)
    for chain, is_lost in zip(sources, is_low | is_stuck, strict=True):
        if not is_lost.all():
            chain[is_lost] = rng.choice(chain[~is_lost], is_lost.sum())
    return sources.ravel()
