"""Metropolis-corrected moves, which leave the target exactly invariant."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from blackjax_asvgd._basics import load_blackjax

if TYPE_CHECKING:
    from blackjax.mcmc.hmc import HMCInfo, HMCState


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
