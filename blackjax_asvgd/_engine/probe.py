"""Exact MCMC from the method's cloud: a yardstick that the method did not optimise.

A sweep lasts at least until the walkers have forgotten where they began it. If its
means and sds agree with those of the sweeps before, they are pooled and the walkers
count as steady. If not, the earlier sweeps are dropped.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from blackjax_asvgd._engine.exact import ExactMoves, slowest_axes
from blackjax_asvgd._engine.state import Cloud, Probe, Run
from blackjax_asvgd.adaptation import _moments
from blackjax_asvgd.adaptation._moments import Moments

# A cloud to its features: the d coordinates, the log density, then any others.
Features = Callable[[Cloud], np.ndarray]

_MIN_MOVES = 4
_MAX_SWEEP_GRADIENTS, _MAX_GRADIENTS = 1000, 5000
_STUCK_LEAPFROG_SIZE = 1e-5
_FORGOTTEN = 0.2  # a correlation
_DRIFT_TOLERANCE = 0.02  # in sds, between sweeps
_CHAIN_DRIFT_TOLERANCE = 0.1
# Tails fill more slowly than the bulk mixes. So where the yardstick stays noisy, the
# walkers must hold steady for this many times as long as they take to forget.
_MEMORIES = 6
_NUM_KEPT = 8


def sweep(
    rng: np.random.Generator,
    run: Run,
    walkers: Cloud,
    exact: ExactMoves,
    features: Features,
) -> tuple[Run, list[tuple[Cloud, np.ndarray]]]:
    """Add one sweep to ``run.probe``. Also return its last clouds, with features."""
    last, white = run.probe, walkers.whiten(run.whitening)
    axes, duration = slowest_axes(white)
    origin = _landmarks(walkers, white, axes)
    spent_before = run.num_sequential
    min_moves = _MIN_MOVES if last is None else _next_length(last)
    kept: deque[tuple[Cloud, np.ndarray]] = deque(maxlen=_NUM_KEPT)
    moments, tally = Moments(0, np.zeros(()), np.zeros(())), np.zeros(4, int)
    memory, memory_moves, spent = np.array([np.inf]), 0, 0
    while spent < _MAX_SWEEP_GRADIENTS and not (
        moments.num_clouds >= min_moves and memory.max() < 1
    ):
        run, white, events = exact.move(rng, run, white, duration)
        walkers = white.unwhiten(run.whitening)
        kept.append((walkers, features(walkers)))
        moments = moments.merge(Moments.of(kept[-1][1]))
        tally, spent = tally + events, run.num_sequential - spent_before
        if not memory.max() < 1:
            memory = _memory(origin, _landmarks(walkers, white, axes))
            memory_moves += 1

    unknown = np.full_like(memory, np.inf)
    probe = Probe(walkers, moments, memory_moves, spent, unknown, memory, tally)
    if last is not None:
        drift = _drift(last.moments, moments, len(memory))
        probe = probe._replace(drift=drift, num_gradients=last.num_gradients + spent)
        if is_steady(probe):
            probe = probe._replace(
                moments=last.moments.merge(moments),
                tally=last.tally + tally,
            )
    return replace(run, probe=probe), list(kept)


def is_steady(probe: Probe) -> bool:
    return bool(probe.drift.max() < 1 and probe.memory.max() < 1)


def is_conclusive(run: Run, probe: Probe) -> bool:
    """Whether the walkers have been steady for long enough to show a slow drift."""
    if not is_steady(probe):
        return False
    terms, num_moves = probe.moments.terms(), probe.moments.num_clouds
    # As a share of the noise in one cloud of independent normal draws.
    noise = _moments.standard_errors(terms, terms) * np.sqrt(terms.shape[1])
    noise[:, len(probe.memory) - 1] = 0
    nearly_gaussian = run.leapfrog_size > 0.7 or num_moves <= 2 * _MIN_MOVES
    return bool(
        np.nanmax(noise) < (0.6 if nearly_gaussian else 0.35)
        or num_moves >= _moves_wanted(probe)
    )


def is_exhausted(run: Run, probe: Probe) -> bool:
    stuck = run.leapfrog_size < _STUCK_LEAPFROG_SIZE
    return stuck or probe.num_gradients >= _MAX_GRADIENTS


def _moves_wanted(probe: Probe) -> int:
    return _MEMORIES * max(probe.memory_moves, _MIN_MOVES)


def _next_length(probe: Probe) -> int:
    """Double what has been pooled, but do not go far past what is wanted."""
    pooled, wanted = probe.moments.num_clouds, _moves_wanted(probe)
    return min(pooled, max(wanted - pooled, wanted // 3))


def _drift(before: Moments, after: Moments, num_features: int) -> np.ndarray:
    """Of all chains together, and of each: they may be closing in on one another."""
    parts = [(slice(None), _DRIFT_TOLERANCE)]
    parts += [(slice(c, c + 1), _CHAIN_DRIFT_TOLERANCE) for c in range(len(after.mean))]
    ratios = []
    for chains, tolerance in parts:
        index = np.s_[chains, :, :num_features]
        ratios.append(
            _moments.drift(before.select(index), after.select(index), tolerance)
        )
    return np.max(ratios, axis=0)


def _landmarks(cloud: Cloud, white: Cloud, axes: np.ndarray) -> np.ndarray:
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
    noise = (_moments.noise_bound(size) - 1) / np.sqrt(num_walkers)
    ratios = np.mean(origin * now, axis=1).max(axis=0) / (_FORGOTTEN + noise)
    dimension = max(size - 3, 1)
    return np.append(ratios[:dimension], ratios[dimension:].max())
