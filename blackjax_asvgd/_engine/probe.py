"""Exact MCMC from the method's cloud: a yardstick that the method did not optimise.

A sweep lasts until the walkers have forgotten where they began it. Two sweeps in a row
with the same means and sds show that the walkers have reached the target.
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

_MIN_MOVES, _MAX_MOVES = 4, 60
_MAX_SWEEP_GRADIENTS = 1000
_MAX_GRADIENTS = 5000
_FORGOTTEN = 0.2  # a correlation
_DRIFT_TOLERANCE = 0.05  # in sds, between sweeps
_TOLERANCE = 0.1  # in sds, between the result and the yardstick
# Once the walkers are steady, further sweeps only sharpen the yardstick.
_MAX_POOLED_SWEEPS = 8
_MAX_GRADIENTS_TO_SHARPEN = 1200
_NUM_KEPT = 8


def sweep(
    rng: np.random.Generator,
    run: Run,
    walkers: Cloud,
    exact: ExactMoves,
    features: Features,
) -> tuple[Run, list[Cloud]]:
    """Add one sweep to ``run.probe``. Also return its last few clouds."""
    white = walkers.whiten(run.whitening)
    axes, duration = slowest_axes(white)
    origin = _landmarks(walkers, white, axes)
    spent_before = run.num_sequential
    kept: deque[Cloud] = deque(maxlen=_NUM_KEPT)
    moments, tally = None, np.zeros(3, int)
    for num_moves in range(1, _MAX_MOVES + 1):
        run, white, events = exact.move(rng, run, white, duration)
        kept.append(white.unwhiten(run.whitening))
        latest = Moments.of(features(kept[-1]))
        moments = latest if moments is None else moments.merge(latest)
        tally += events
        spent = run.num_sequential - spent_before
        if num_moves >= _MIN_MOVES:
            memory = _memory(origin, _landmarks(kept[-1], white, axes))
            if memory.max() < 1 or spent >= _MAX_SWEEP_GRADIENTS:
                break
    assert moments is not None

    probe = Probe(
        kept[-1], moments, 1, spent, np.full_like(memory, np.inf), memory, tally
    )
    if (last := run.probe) is not None:
        core = np.s_[..., : len(memory)]
        drift = _moments.drift(
            last.moments.select(core), moments.select(core), _DRIFT_TOLERANCE
        )
        probe = probe._replace(drift=drift, num_gradients=last.num_gradients + spent)
        if is_steady(probe):
            probe = probe._replace(
                moments=last.moments.merge(moments),
                num_sweeps=last.num_sweeps + 1,
                tally=last.tally + tally,
            )
    return replace(run, probe=probe), list(kept)


def is_steady(probe: Probe) -> bool:
    return bool(probe.drift.max() < 1 and probe.memory.max() < 1)


def is_finished(run: Run) -> bool:
    assert run.probe is not None
    if not is_steady(run.probe):
        return run.probe.num_gradients >= _MAX_GRADIENTS
    terms = run.probe.moments.terms()
    noise = _moments.standard_errors(terms, terms) * np.sqrt(terms.shape[1])
    return bool(
        np.nanmax(noise) < 0.55  # of what one cloud of independent normal draws has
        or run.probe.num_sweeps >= _MAX_POOLED_SWEEPS
        or run.num_sequential >= _MAX_GRADIENTS_TO_SHARPEN
    )


def misfit(features: np.ndarray, probe: Probe) -> np.ndarray:
    """F: each feature's error in mean or sd, over what is allowed."""
    truth = probe.moments.terms()
    noise = _moments.standard_errors(truth, truth)
    allowed = _TOLERANCE + _moments.noise_bound(noise.size) * noise
    ratios = _moments.gaps(Moments.of(features).terms(), truth) / allowed
    # Where one or two walkers make up the variance, there may be none to compare.
    dominated = truth[1].max(axis=0) > 0.2 * truth[1].sum(axis=0)
    dominated[: len(probe.memory)] = False
    return np.where(dominated | np.isnan(noise[1]), 0, ratios.max(axis=0))


def _landmarks(cloud: Cloud, white: Cloud, axes: np.ndarray) -> np.ndarray:
    """The coordinates, the log density and the slow axes, centred in each chain."""
    parts = cloud.position, cloud.logdensity[..., None], white.position @ axes
    values = np.concatenate(parts, axis=-1)
    values -= values.mean(axis=1, keepdims=True)
    values = values.reshape(-1, values.shape[-1])
    return values / (values.std(axis=0) + 1e-300)


def _memory(origin: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Correlations over what is allowed; the slow axes count with the log density."""
    noise = (_moments.noise_bound(now.shape[1]) - 1) / np.sqrt(len(now))
    ratios = np.mean(origin * now, axis=0) / (_FORGOTTEN + noise)
    num_axes = 1 if now.shape[1] == 3 else 2
    return np.append(ratios[: -num_axes - 1], ratios[-num_axes - 1 :].max())
