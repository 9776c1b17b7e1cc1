"""A whitening for the polish, which gains from every correlation that it knows."""

import math
from functools import partial

import numpy as np

from blackjax_asvgd._fitting import Whitening, damped_whitening, estimate_whitening
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.clouds import pruned, whiten
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._run import Cloud, Cost, Draws

_MAX_DIMENSION = 1500  # for a dense whitening, which takes d^3 to fit
_DRAWS_PER_DIMENSION = 3  # to fit it on
_WORTH_FITTING = 0.1  # the mean square of the linear part of the misfit
_PARTICLES_PER_DIMENSION = 8
_CLEAR_STRETCH = 2.0  # a factor either way, which noise does not reach


def has_few_particles(num_particles: int, dimension: int) -> bool:
    """Whether a bilinear kernel would fit the cloud's noise."""
    return num_particles < _PARTICLES_PER_DIMENSION * dimension


def misfit(white: Cloud) -> np.ndarray:
    """For each white coordinate, the mean square by which its gradient is not -z."""
    return np.var(white.gradient + white.position, axis=0)


def refit_whitening(
    job: Job, rng: np.random.Generator, walkers: Walkers, history: Draws, cloud: Cloud
) -> tuple[Whitening, Cost]:
    """Centred on the N x d ``cloud``, which was gathered from the walkers' ``history``.

    A dense one that is fitted to few particles for each dimension would hide their
    noise from the polish. So then other draws are used, if there is enough to gain.
    """
    count, dimension = cloud.position.shape
    whitening, gradients, sequential = walkers.whitening, 0, 0
    if not has_few_particles(count, dimension):
        whitening = estimate_whitening(cloud.position, cloud.gradient)
    if len(whitening.stretch) < dimension <= _MAX_DIMENSION:
        rest = _linear_misfit(whiten(cloud, whitening))
        fits = (
            partial(_of_the_main_axes, job, walkers, history),
            partial(_of_new_draws, job, walkers, rng),
        )
        for fit in fits:
            if rest > _WORTH_FITTING:
                new, cost = fit()
                gradients += cost.gradients
                sequential += cost.sequential
                if (new_rest := _linear_misfit(whiten(cloud, new))) < rest:
                    whitening, rest = new, new_rest
    centred = whitening._replace(shift=cloud.position.mean(axis=0))
    return centred, Cost(gradients, sequential)


def _of_the_main_axes(
    job: Job, walkers: Walkers, history: Draws
) -> tuple[Whitening, Cost]:
    """From more of the history than the walkers were tuned on."""
    rows = np.concatenate(history.position)
    rows = rows[:: max(len(rows) // (_DRAWS_PER_DIMENSION * rows.shape[1]), 1)]
    z = job.coordinates.from_model(rows, walkers.form)
    whitening = estimate_whitening(z, job.local_density(z, walkers.form).gradient)
    return pruned(whitening, _CLEAR_STRETCH), Cost(len(z), 1)


def _of_new_draws(
    job: Job, walkers: Walkers, rng: np.random.Generator
) -> tuple[Whitening, Cost]:
    """Dense, if the walkers can afford to go on for long enough."""
    num_walkers, dimension = walkers.cloud.position.shape
    num_moves = math.ceil(_DRAWS_PER_DIMENSION * dimension / num_walkers)
    if num_moves * walkers.steps_per_move() * num_walkers > budgets.DENSE_WHITENING:
        return walkers.whitening, Cost()
    walk = job.walk(rng, walkers, num_moves)
    position, _, gradient = walk.history.reshape(-1)
    gradient = gradient + job.share_gradient(position, walkers.form)
    return damped_whitening(position, gradient, 1, dimension), walk.cost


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
