"""HMC moves in conditional coordinates, which only the host can apply."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from blackjax_asvgd._fitting import Evaluate, Whitening, times_covariance
from blackjax_asvgd._recipe.coordinates.conditioned import Choice, Conditioned
from blackjax_asvgd._recipe.hmc.trajectory import (
    Integrator,
    Moved,
    MoveNoise,
    Trajectories,
)
from blackjax_asvgd._run import Cloud


class Moves:
    """As ``Trajectories``, to which it leaves all other forms."""

    def __init__(self, trajectories: Trajectories, coordinates: Conditioned) -> None:
        self.trajectories, self._conditional = trajectories, coordinates.conditional

    def integrator(self, form: Choice, whitening: Whitening) -> Integrator:
        if not form.is_conditional:
            return self.trajectories.integrator(form.other, whitening)
        return partial(_move, self._evaluate, partial(times_covariance, whitening))

    def evaluate(self, position: np.ndarray, form: Choice | None = None) -> Cloud:
        if form is None or not form.is_conditional:
            return self.trajectories.evaluate(position, form and form.other)
        rows = position.reshape(-1, position.shape[-1])
        return Cloud(rows, *self._evaluate(rows)).reshape(*position.shape[:-1])

    def _evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._conditional
        return self._conditional.evaluate(self.trajectories.by_terms, rows)


def _move(
    evaluate: Evaluate,
    velocity_of: Callable[[np.ndarray], np.ndarray],
    num_steps: int,
    lanes: Sequence[tuple[Cloud, MoveNoise]],
) -> list[Moved]:
    clouds, noises = zip(*lanes, strict=True)
    start = Cloud(*map(np.concatenate, zip(*clouds, strict=True)))
    noise = MoveNoise(*map(np.concatenate, zip(*noises, strict=True)))
    end, momentum, size = start, noise.momentum, noise.step_size[:, None]
    for _ in range(num_steps):
        momentum = momentum + size / 2 * end.gradient
        position = end.position + size * velocity_of(momentum)
        end = Cloud(position, *evaluate(position))
        momentum = momentum + size / 2 * end.gradient

    kinetic_energy = np.sum(momentum * velocity_of(momentum), axis=1) / 2
    gain = end.logdensity - start.logdensity + noise.kinetic_energy - kinetic_energy
    is_finite = np.isfinite(gain)
    acceptance = np.where(is_finite, np.exp(np.minimum(gain, 0)), 0)
    cloud = end.where(noise.threshold < acceptance, start)
    lanes_rows = np.split(np.arange(len(gain)), len(lanes))
    return [Moved(cloud.take(n), acceptance[n], is_finite[n]) for n in lanes_rows]
