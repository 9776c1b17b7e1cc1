"""The first state of a run: from the search, or from the user's own cloud."""

import numpy as np

from blackjax_asvgd._engine.state import Cloud, Run
from blackjax_asvgd._engine.target import Settings, Target
from blackjax_asvgd.adaptation import _start
from blackjax_asvgd.adaptation._lbfgs import Evaluate


def first_run(
    rng: np.random.Generator,
    target: Target,
    settings: Settings,
    evaluate: Evaluate,
    num_runs: int,
) -> Run:
    num_gradients = 0

    def counted(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal num_gradients
        num_gradients += len(rows)
        return evaluate(rows)

    shape = settings.num_particles, len(target.centre)
    seeds = _start.scatter_seeds(target.centre, target.unbounded, num_runs)
    if target.given_points is not None:
        seeds = _start.with_given_points(seeds, target.given_points)
    try:
        found = _start.search(rng, counted, seeds, settings.num_chains)
        clouds = np.stack(
            [fit.gaussian.to_position(rng.normal(size=shape)) for fit in found.fits]
        )
        if target.given_cloud is not None:
            clouds = _spread(np.resize(target.given_cloud, clouds.shape), clouds)
        repaired = [_start.repair(rng, counted, cloud) for cloud in clouds]
    except _start.NoFiniteStartError:
        point = seeds.centres[0] + seeds.radii[0] * rng.uniform(-1, 1, shape[1])
        raise ValueError(target.explain_failure(point)) from None

    *arrays, num_calls, num_nonfinite = map(np.stack, zip(*repaired, strict=True))
    cloud = Cloud(*arrays)
    return Run(
        stage="transport" if cloud.is_bounded() else "diverged",
        cloud=cloud,
        whitening=cloud.estimate_whitening(target.centre.dtype),
        optima=found.optima,
        num_gradients=num_gradients,
        num_sequential=found.num_sequential + int(num_calls.max()),
        num_nonfinite=found.num_redrawn + int(num_nonfinite.sum()),
        paths=(cloud.position,) if settings.record_every else (),
    )


def _spread(clouds: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Part identical particles, which repulsion never would, by the fitted scatter."""
    scatter = fitted - fitted.mean(axis=1, keepdims=True)
    ordered = np.sort(clouds, axis=1)
    tied = (ordered[:, 1:] == ordered[:, :-1]).mean(axis=1, keepdims=True) > 0.01
    return clouds + 0.3 * tied * scatter
