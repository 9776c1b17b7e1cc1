"""A whitening for the polish, which gains from every correlation that it knows."""

import math

import numpy as np

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.hmc import Walkers
from blackjax_asvgd._recipe.moves.white_kernel import moves_only_the_mean
from blackjax_asvgd._recipe.whitening import (
    Whitening,
    damped_whitening,
    estimate_whitening,
    whiten,
)
from blackjax_asvgd._run import Cloud, Cost

_MAX_DIMENSION = 1500  # for a dense whitening, which takes d^3 to fit
_DRAWS_PER_DIMENSION = 3  # to fit it on
_WORTH_FITTING = 0.1  # the mean square of the linear part of the misfit
_MAX_GRADIENTS = 100_000


def misfit(white: Cloud) -> np.ndarray:
    """For each white coordinate, the mean square by which its gradient is not -z."""
    return np.var(white.gradient + white.position, axis=0)


def refit_whitening(
    job: Job, rng: np.random.Generator, walkers: Walkers, cloud: Cloud
) -> tuple[Whitening, Cost]:
    """Centred on the N x d ``cloud``.

    One that is fitted to few particles for each dimension would hide their noise from
    the polish. So then the walkers go on, for other draws to fit it to.
    """
    (count, dimension), cost = cloud.position.shape, Cost()
    whitening = walkers.whitening
    if not moves_only_the_mean(count, dimension):
        whitening = estimate_whitening(cloud.position, cloud.gradient)
    num_moves = math.ceil(_DRAWS_PER_DIMENSION * dimension / job.widths.walkers)
    gradients = num_moves * walkers.steps_per_move() * job.widths.walkers
    is_affordable = dimension <= _MAX_DIMENSION and gradients <= _MAX_GRADIENTS
    if len(whitening.stretch) < dimension and is_affordable:
        white = whiten(cloud, whitening)
        if _linear_misfit(white) > _WORTH_FITTING:
            walk = job.hmc.walk(rng, walkers, num_moves)
            position, _, gradient = walk.history.reshape(-1)
            dense, cost = damped_whitening(position, gradient, 1, dimension), walk.cost
            if misfit(whiten(cloud, dense)).mean() < misfit(white).mean():
                whitening = dense
    return whitening._replace(shift=cloud.position.mean(axis=0)), cost


def _linear_misfit(white: Cloud) -> float:
    """What of the misfit both halves of the cloud explain by the same linear map."""
    rest = (white.gradient + white.position).astype(np.float32)
    z = (white.position - white.position.mean(axis=0)).astype(np.float32)
    first, second = (
        some.T @ same / len(same)
        for some, same in zip(
            np.array_split(rest, 2), np.array_split(z, 2), strict=True
        )
    )
    return float(np.vdot(first, second)) / z.shape[1]
