"""Telling other modes from other parts of the same mode."""

from dataclasses import replace

import numpy as np

from blackjax_asvgd._engine.exact import ExactMoves, slowest_axes
from blackjax_asvgd._engine.state import Cloud, Run
from blackjax_asvgd.adaptation._lbfgs import Evaluate

_MAX_MOVES, _MAX_GRADIENTS = 60, 400


def scout(
    rng: np.random.Generator, run: Run, exact: ExactMoves, evaluate: Evaluate
) -> Run:
    """Keep only the optima from which exact MCMC does not lead to the particles.

    Along a funnel the start meets points that look like modes of their own. Walkers
    that set out from those soon join the rest.
    """
    assert run.probe is not None
    optima = run.optima[_is_apart(run, run.optima)]
    if len(optima) == 0:
        return replace(run, optima=optima)
    num_walkers = run.probe.walkers.position.shape[1]
    points = (optima, *evaluate(optima))
    white = Cloud(*(np.stack([part] * num_walkers, axis=1) for part in points))
    white = white.whiten(run.whitening)
    _, duration = slowest_axes(run.cloud.whiten(run.whitening))
    trip = run.charge(len(optima), 1)
    for _ in range(_MAX_MOVES):
        trip, white, _ = exact.move(rng, trip, white, duration)
        apart = _is_apart(run, run.whitening.to_position(white.position.mean(axis=1)))
        if not apart.any() or trip.num_sequential > run.num_sequential + _MAX_GRADIENTS:
            break
    # The step size that suited the trip says nothing about the particles.
    return replace(trip, optima=optima[apart], leapfrog_size=run.leapfrog_size)


def _is_apart(run: Run, points: np.ndarray) -> np.ndarray:
    """Whether no particle is within 1 of each point, seen from the cloud's centre."""
    white = run.whitening.to_white(np.concatenate(run.cloud.position))
    offsets = run.whitening.to_white(points) - white.mean(axis=0)
    distances = np.linalg.norm(offsets, axis=1) + 1e-300
    along = (white - white.mean(axis=0)) @ offsets.T / distances
    return (distances > 2) & (np.abs(along - distances).min(axis=0) > 1)
