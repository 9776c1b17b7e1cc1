"""A whitening for the polish, which gains from every correlation that it knows."""

import math
from operator import itemgetter

import numpy as np

from blackjax_asvgd._fitting import Whitening, damped_whitening, estimate_whitening
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.clouds import pruned, whiten
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.walkers.visit import Sampled
from blackjax_asvgd._run import Cloud

_MAX_DIMENSION = 1500  # for a dense whitening, which takes d^3 to fit
_DRAWS_PER_DIMENSION = 3  # to fit it on
_WORTH_FITTING = 0.1  # the mean square of the linear part of the misfit
_PARTICLES_PER_DIMENSION = 8  # with fewer, a whitening would fit the cloud's noise
_CLEAR_STRETCH = 2.0  # a factor either way, which noise does not reach


def refit_whitening(
    rng: np.random.Generator, job: Job, sampled: Sampled, cloud: Cloud
) -> Whitening:
    """Centred on the N x d ``cloud``, which was gathered from the ``sampled`` history.

    A dense one that is fitted to few particles for each dimension would hide their
    noise from the polish. So then other draws are used, if there is enough to gain.
    """
    count, dimension = cloud.position.shape
    whitening = sampled.walkers.whitening
    if count >= _PARTICLES_PER_DIMENSION * dimension:
        whitening = estimate_whitening(cloud.position, cloud.gradient)
    if len(whitening.stretch) < dimension <= _MAX_DIMENSION:
        rest = _linear_misfit(whiten(cloud, whitening))
        for fit in (_of_the_main_axes, _of_new_draws):
            if rest > _WORTH_FITTING and (new := fit(rng, job, sampled)):
                candidate = _linear_misfit(whiten(cloud, new)), new
                rest, whitening = min((rest, whitening), candidate, key=itemgetter(0))
    return whitening._replace(shift=cloud.position.mean(axis=0))


def _of_the_main_axes(
    rng: np.random.Generator, job: Job, sampled: Sampled
) -> Whitening:
    """From more of the history than the walkers were tuned on."""
    history = sampled.history.position
    count = _DRAWS_PER_DIMENSION * history.shape[-1]
    z, _, gradient = job.evaluated(history, count, sampled.walkers.coordinates)
    return pruned(estimate_whitening(z, gradient), _CLEAR_STRETCH)


def _of_new_draws(
    rng: np.random.Generator, job: Job, sampled: Sampled
) -> Whitening | None:
    """Dense, if the walkers can afford to go on for long enough."""
    walkers = sampled.walkers
    num_walkers, dimension = walkers.cloud.position.shape
    num_moves = math.ceil(_DRAWS_PER_DIMENSION * dimension / num_walkers)
    if num_moves * walkers.steps_per_move() * num_walkers > budgets.DENSE_WHITENING:
        return None
    walk = job.walk(rng, walkers, num_moves)
    position, _, gradient = walk.history.reshape(-1)
    gradient = gradient + job.share_gradient(position, walkers.coordinates)
    return damped_whitening(position, gradient, 1, dimension)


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
