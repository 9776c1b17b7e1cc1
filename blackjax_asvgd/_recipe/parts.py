"""Parts for recipes of users' own, which work in white coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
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
from blackjax_asvgd._basics import load_blackjax
from blackjax_asvgd._recipe.polish.refitting import has_few_particles

if TYPE_CHECKING:
    from blackjax.mcmc.hmc import HMCInfo, HMCState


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
    if has_few_particles(num_particles, dimension):
        return gaussian(10 * math.sqrt(dimension))
    local = gaussian(math.sqrt(dimension / 2))
    return weighted_sum([bilinear(), local], [1.0, 2.0])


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


def refresh(
    rng_keys: Array,
    states: HMCState,
    logdensity_fn: Callable[[Array], Array],
    step_sizes: Array,
    num_integration_steps: ArrayLike,
) -> tuple[HMCState, HMCInfo]:
    """One move of BlackJAX's HMC for each particle, in white coordinates.

    A deterministic cloud feels no entropy on a thin ridge, and creeps along it. These
    moves put it back. Trajectories of length about ``pi / 2`` suit a whitened target.

    Parameters
    ----------
    rng_keys, step_sizes
        One for each particle. Varied step sizes cope with varied curvature.
    states
        N x d positions, their log densities and their gradients. From an ASVGD state:
        ``HMCState(state.particles, state.logdensity, state.logdensity_grad)``.
    logdensity_fn
        The log density of a vector.
    num_integration_steps
        Leapfrog steps; it may be traced.
    """
    kernel = load_blackjax().hmc.build_kernel()
    unit_mass = jnp.ones_like(states.position[0])

    def move(key: Array, state: HMCState, size: Array) -> tuple[HMCState, HMCInfo]:
        return kernel(key, state, logdensity_fn, size, unit_mass, num_integration_steps)

    return jax.vmap(move)(rng_keys, states, step_sizes)
