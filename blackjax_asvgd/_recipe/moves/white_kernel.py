"""A kernel and a step size for white coordinates, for recipes of users' own."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from blackjax_asvgd._adaptive import limited, next_step_size
from blackjax_asvgd._algorithm import (
    ASVGDInfo,
    ASVGDState,
    Kernel,
    bilinear,
    gaussian,
    weighted_sum,
)

_PARTICLES_PER_DIMENSION = 8  # that the bilinear kernel needs


def default_kernel(num_particles: int, dimension: int) -> Kernel:
    """A kernel for white coordinates that keeps the variance.

    It is ``1 + x'y + 2 exp(-|x - y|^2 / d)``. At rest, the bilinear part enforces the
    Stein identities for the mean and the covariance. With few particles for each
    dimension it would fit their noise, so below 8 d the kernel is a very wide Gaussian,
    which moves the cloud's mean and leaves its spread to :func:`refresh`.

    Examples
    --------
    >>> kernel = default_kernel(num_particles=256, dimension=10)
    """
    if moves_only_the_mean(num_particles, dimension):
        return gaussian(10 * math.sqrt(dimension))
    local = gaussian(math.sqrt(dimension / 2))
    return weighted_sum([bilinear(), local], [1.0, 2.0])


def moves_only_the_mean(num_particles: int, dimension: int) -> bool:
    return num_particles < _PARTICLES_PER_DIMENSION * dimension


def adaptive_step(
    transition: Callable[..., tuple[ASVGDState, ASVGDInfo]],
    rng_key: Array | None,
    state: ASVGDState,
    logdensity_fn: Callable[[Array], Array],
    step_size: ArrayLike,
) -> tuple[ASVGDState, ASVGDInfo, Array]:
    """One ASVGD step in white coordinates, and the step size for the next.

    That is the secant ``0.5 |change in X| / |change in phi|``, but at most 10% more
    than before. No particle moves further than ``sqrt(d) / 2`` in one step.

    Parameters
    ----------
    transition
        From ``asvgd.build_kernel``.
    rng_key, state, logdensity_fn, step_size
        Passed to it. The particles must be one N x d array.
    """
    momenta = limited(jnp.asarray(state.momenta), jnp.sqrt(step_size))
    state = state._replace(momenta=momenta)
    new_state, info = transition(rng_key, state, logdensity_fn, step_size)
    # An earlier force that is unknown teaches nothing.
    moves = state.force.any() * (new_state.particles - state.particles)
    next_size = next_step_size(step_size, moves, new_state.force - state.force)
    return new_state, info, next_size
