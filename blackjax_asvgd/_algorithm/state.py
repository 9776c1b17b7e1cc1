"""What ASVGD carries from step to step, and what it reports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from blackjax_asvgd._basics import flatten


class ASVGDState(NamedTuple):
    """The state of ASVGD, for N particles of d numbers each.

    Attributes
    ----------
    particles
        The positions X: a pytree with a leading particle axis.
    momenta
        The momenta Y, shaped like ``particles``.
    restart_counts
        (N,) Steps since each particle's last restart, from 1.
    speeds
        (N,) The norms of the momenta that made the last move.
    dual_momenta
        (N, d) The last V, from which the next solve starts.
    force
        (N, d) What last pushed the momenta: SVGD's direction phi, plus Q.
    logdensity
        (N,) The log density at ``particles``; minus infinity before the first step.
    logdensity_grad
        (N, d) Its gradient, which a particle keeps if it is held back.
    """

    particles: Any
    momenta: Any
    restart_counts: Array
    speeds: Array
    dual_momenta: Array
    force: Array
    logdensity: Array
    logdensity_grad: Array


class ASVGDInfo(NamedTuple):
    """What happened in one step.

    Attributes
    ----------
    logdensity
        (N,) The log density at the new particles.
    force_norm
        The root mean square, over particles, of the norm of the force.
    speed_restarts
        (N,) Whether the speed restart fired for each particle.
    gradient_restart
        Whether the gradient restart fired.
    nonfinite
        (N,) Whether each particle met NaN or infinity, and so lost its momentum.
    """

    logdensity: Array
    force_norm: Array
    speed_restarts: Array
    gradient_restart: Array
    nonfinite: Array


def at_rest(particles: Any) -> ASVGDState:
    """The state that the algorithm starts from."""
    zeros = jnp.zeros_like(flatten(particles))
    return ASVGDState(
        particles=particles,
        momenta=jax.tree.map(jnp.zeros_like, particles),
        restart_counts=jnp.ones(len(zeros), jnp.int32),
        speeds=zeros[:, 0],
        dual_momenta=zeros,
        force=zeros,
        logdensity=zeros[:, 0] - jnp.inf,
        logdensity_grad=zeros,
    )
