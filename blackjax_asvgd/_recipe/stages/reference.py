"""Exact MCMC from the method's cloud: a reference that the method did not optimise.

A sweep lasts at least until the walkers have forgotten where they began it. If its
means and sds agree with those of the sweeps before, they are pooled and the walkers
count as steady. If not, the earlier sweeps are dropped.
"""

from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._checks import (
    Moments,
    Reference,
    Tally,
    drift,
    noise_bound,
    standard_errors,
)
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.common import Moving
from blackjax_asvgd._recipe.moves.hmc import (
    FIRST_LEAPFROG_SIZE,
    ExactMoves,
    slowest_axes,
)
from blackjax_asvgd._recipe.whitening import (
    WHITENING,
    Whitening,
    unwhiten,
    whiten,
    whitening_of,
)
from blackjax_asvgd._run import CLOUD, Cloud, Draws, Layout, Run, Stage

_MIN_MOVES = 4
_MAX_SWEEP_GRADIENTS, _MAX_GRADIENTS = 1000, 5000
_STUCK_LEAPFROG_SIZE = 1e-5
_FORGOTTEN = 0.2  # a correlation
_DRIFT_TOLERANCE = 0.02  # in sds, between sweeps
_CHAIN_DRIFT_TOLERANCE = 0.1
# Tails fill more slowly than the bulk mixes. So where the reference stays noisy, the
# walkers must hold steady for this many times as long as they take to forget.
_MEMORIES = 6
# Noise that ends the run sooner, as a share of that in one cloud of independent draws.
_QUIET, _QUIET_IF_GAUSSIAN = 0.35, 0.6
_GAUSSIAN_LEAPFROG_SIZE = 0.7
_NUM_KEPT = 8


class Sweeps(NamedTuple):
    cloud: Cloud  # the method's, or the most typical of the walkers'
    walkers: Cloud
    whitening: Whitening
    leapfrog_size: float
    moments: Moments  # over the sweeps since the walkers last drifted
    memory_moves: int  # that the walkers took to forget, in the last sweep
    num_gradients: int  # in a row, over all sweeps
    drift: np.ndarray  # (d + 1,): the last change, over what is allowed
    memory: np.ndarray  # (d + 1,): the correlation over a sweep, over what is allowed
    tally: Tally

    def is_steady(self) -> bool:
        return bool(self.drift.max() < 1 and self.memory.max() < 1)

    def moves_wanted(self) -> int:
        return _MEMORIES * max(self.memory_moves, _MIN_MOVES)


class ReferenceRun(Stage[Sweeps]):
    name = "reference"
    layout = Layout(
        Sweeps,
        *("leapfrog_size", "memory_moves", "num_gradients", "drift", "memory"),
        cloud=CLOUD,
        walkers=CLOUD,
        whitening=WHITENING,
        moments=Layout(Moments, "num_clouds", "mean", "variance"),
        tally=Layout(Tally, "moves", "divergent", "short", "short_nonfinite"),
    )

    def __init__(
        self,
        job: Job,
        source: Stage[Any],
        exact: ExactMoves,
        num_walkers: int,
        *,
        supplies_draws: bool,
    ) -> None:
        self._job, self._source, self._exact = job, source, exact
        self._num_walkers, self._supplies_draws = num_walkers, supplies_draws

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        last = self.state(run) if self.has_begun(run) else None
        origin = last or self._source.state(run)
        cloud, whitening = origin.cloud, origin.whitening
        walkers = last.walkers if last else cloud.take(np.s_[:, : self._num_walkers])
        if last and not last.is_steady():
            refitted = whitening_of(walkers, self._job.target.centre.dtype)
            # Few walkers may not reach the rank that was compiled.
            if refitted.basis.shape == whitening.basis.shape:
                whitening = refitted
        size = getattr(origin, "leapfrog_size", FIRST_LEAPFROG_SIZE)
        moving = Moving(run, whiten(walkers, whitening), whitening, size)
        run, found, snapshots = self._sweep(rng, moving, cloud, walkers, last)
        if not found.walkers.is_bounded():
            return self._job.diverged(run)
        if self._supplies_draws:
            reference = Reference(
                found.moments, self._job.features.columns, lenient=False
            )
            found = found._replace(cloud=reference.closest(snapshots))
            run = replace(run, draws=Draws.of(found.cloud))
        is_stuck = found.leapfrog_size < _STUCK_LEAPFROG_SIZE
        if (
            self.is_conclusive(found)
            or is_stuck
            or found.num_gradients >= _MAX_GRADIENTS
        ):
            return self.finish(run, found)
        return self.go_on(run, found)

    def is_conclusive(self, found: Sweeps) -> bool:
        """Whether the walkers have been steady long enough to show a slow drift."""
        if not found.is_steady():
            return False
        terms, num_moves = found.moments.terms(), found.moments.num_clouds
        noise = standard_errors(terms, terms) * np.sqrt(terms.shape[1])
        noise[:, self._job.features.columns.logdensity] = 0
        is_gaussian = (
            found.leapfrog_size > _GAUSSIAN_LEAPFROG_SIZE or num_moves <= 2 * _MIN_MOVES
        )
        is_quiet = np.nanmax(noise) < (_QUIET_IF_GAUSSIAN if is_gaussian else _QUIET)
        return bool(is_quiet or num_moves >= found.moves_wanted())

    def _sweep(
        self,
        rng: np.random.Generator,
        moving: Moving[float],
        cloud: Cloud,
        walkers: Cloud,
        last: Sweeps | None,
    ) -> tuple[Run, Sweeps, list[tuple[Cloud, np.ndarray]]]:
        """Also returns the last clouds, with their features."""
        axes, duration = slowest_axes(moving.white)
        origin = _summaries(walkers, moving.white, axes)
        spent_before = moving.run.cost.sequential
        min_moves = _MIN_MOVES if last is None else _next_length(last)
        kept: deque[tuple[Cloud, np.ndarray]] = deque(maxlen=_NUM_KEPT)
        moments, tally = Moments(0, np.zeros(()), np.zeros(())), Tally()
        memory, memory_moves, spent = np.array([np.inf]), 0, 0
        while spent < _MAX_SWEEP_GRADIENTS and not (
            moments.num_clouds >= min_moves and memory.max() < 1
        ):
            moving, events = self._exact.move(rng, moving, duration)
            walkers = unwhiten(moving.white, moving.whitening)
            features = self._job.features(walkers)
            kept.append((walkers, features))
            moments = moments.merge(Moments.of(features))
            tally, spent = tally.plus(events), moving.run.cost.sequential - spent_before
            if not memory.max() < 1:
                memory = _memory(origin, _summaries(walkers, moving.white, axes))
                memory_moves += 1

        unknown = np.full_like(memory, np.inf)
        found = Sweeps(
            cloud,
            walkers,
            moving.whitening,
            moving.memory,
            moments,
            memory_moves,
            spent,
            unknown,
            memory,
            tally,
        )
        if last is not None:
            change = _drift(last.moments, moments, len(memory))
            found = found._replace(
                drift=change, num_gradients=last.num_gradients + spent
            )
            if found.is_steady():
                pooled = last.moments.merge(moments)
                found = found._replace(moments=pooled, tally=last.tally.plus(tally))
        return moving.run, found, list(kept)


def _next_length(found: Sweeps) -> int:
    """Double what has been pooled, but do not go far past what is wanted."""
    pooled, wanted = found.moments.num_clouds, found.moves_wanted()
    return min(pooled, max(wanted - pooled, wanted // 3))


def _drift(before: Moments, after: Moments, num_features: int) -> np.ndarray:
    """Of all chains together, and of each: they may be closing in on one another."""
    parts = [(slice(None), _DRIFT_TOLERANCE)]
    parts += [(slice(c, c + 1), _CHAIN_DRIFT_TOLERANCE) for c in range(len(after.mean))]
    ratios = []
    for chains, tolerance in parts:
        index = np.s_[chains, :, :num_features]
        ratios.append(drift(before.select(index), after.select(index), tolerance))
    return np.max(ratios, axis=0)


def _summaries(cloud: Cloud, white: Cloud, axes: np.ndarray) -> np.ndarray:
    """The coordinates, the log density and the slow axes, and also their squares."""
    parts = cloud.position, cloud.logdensity[..., None], white.position @ axes
    values = _standardise(np.concatenate(parts, axis=-1))
    values = np.stack([values, _standardise(values**2)])
    return values.reshape(2, -1, values.shape[-1])


def _standardise(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=1, keepdims=True)  # in each chain
    return centred / (np.sqrt(np.mean(centred**2, axis=(0, 1))) + 1e-300)


def _memory(origin: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Correlations over what is allowed; the slow axes count with the log density."""
    _, num_walkers, size = now.shape
    noise = (noise_bound(size) - 1) / np.sqrt(num_walkers)
    ratios = np.mean(origin * now, axis=1).max(axis=0) / (_FORGOTTEN + noise)
    dimension = max(size - 3, 1)
    return np.append(ratios[:dimension], ratios[dimension:].max())
