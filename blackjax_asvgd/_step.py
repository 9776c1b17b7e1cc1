"""One step of accelerated Stein variational gradient descent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from blackjax_asvgd import _checks, _cloud
from blackjax_asvgd._forces import Forces
from blackjax_asvgd.damping import _Damping
from blackjax_asvgd.kernels import _Kernel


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
    zeros = jnp.zeros_like(_cloud.flatten(particles))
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


def step(
    state: ASVGDState,
    evaluate: Callable[[Any], tuple[Array, Any]],
    step_size: ArrayLike,
    kernel: _Kernel,
    regularization: ArrayLike,
    damping: _Damping,
    convection: bool,
) -> tuple[ASVGDState, ASVGDInfo]:
    """One step, where ``evaluate`` gives a cloud's log densities and gradients."""
    unravel = _cloud.unraveller(state.particles)
    start, momenta = _cloud.flatten(state.particles), _cloud.flatten(state.momenta)
    _check_rank(kernel.rank(start.shape[1]), len(start), regularization)
    h = jnp.sqrt(jnp.asarray(step_size, start.dtype))
    eps = jnp.asarray(regularization, start.dtype)

    cloud = start + h * momenta
    logdensity, gradients = evaluate(jax.vmap(unravel)(cloud))
    logdensity, gradients = logdensity.astype(cloud.dtype), _cloud.flatten(gradients)

    # The kernel would spread one NaN to all particles. So a particle that meets one
    # is held back, unless it came from no better place: then it drifts with the rest.
    speeds = jnp.linalg.norm(momenta, axis=1)
    runaway = ~jnp.isfinite(speeds)
    failed = runaway | ~(jnp.isfinite(logdensity) & jnp.isfinite(gradients.sum(axis=1)))
    held = runaway | (failed & jnp.isfinite(state.logdensity))
    speeds = jnp.where(failed, 0, speeds)
    cloud = jnp.where(held[:, None], start, cloud)
    momenta = jnp.where(failed[:, None], 0, momenta)
    gradients = jnp.where(failed[:, None], state.logdensity_grad, gradients)
    logdensity = jnp.where(failed, state.logdensity, logdensity)

    forces = Forces(kernel, cloud, unravel)
    last_size = jnp.linalg.norm(state.speeds)
    guess = jnp.nan_to_num(state.dual_momenta / last_size, posinf=0, neginf=0)
    dual = forces.solve(momenta, eps, guess)
    if convection:
        # K V / N = Y - eps V, by the definition of V.
        force, alignment = forces.with_convection(gradients, dual, momenta - eps * dual)
    else:
        force, alignment = forces.without_convection(gradients, dual)

    decision = damping.decide(state.restart_counts, speeds < state.speeds, alignment)
    momenta = decision.alpha[:, None] * momenta + h * force
    force_sizes = jnp.sum(force**2, axis=1)
    overflowed = ~jnp.isfinite(force_sizes)

    new_state = ASVGDState(
        particles=jax.vmap(unravel)(cloud),
        momenta=jax.vmap(unravel)(jnp.where(overflowed[:, None], 0, momenta)),
        restart_counts=decision.restart_counts,
        speeds=speeds,
        dual_momenta=dual,
        force=force,
        logdensity=logdensity,
        logdensity_grad=gradients,
    )
    info = ASVGDInfo(
        logdensity=logdensity,
        force_norm=jnp.sqrt(force_sizes.mean()),
        speed_restarts=decision.speed_restarts,
        gradient_restart=decision.gradient_restart,
        nonfinite=failed | overflowed,
    )
    return new_state, info


def check_invertible(kernel: _Kernel, regularization: Any, particles: Any) -> None:
    """Without regularisation, look at the first cloud's actual kernel matrix too."""
    cloud = _cloud.flatten(particles)
    rank = kernel.rank(cloud.shape[1])
    if _checks.is_zero(regularization) and not _checks.is_traced(cloud):
        gram = kernel.bind(cloud, _cloud.unraveller(particles))(cloud)
        matrix = gram.apply(jnp.eye(len(cloud), dtype=cloud.dtype))
        rank = min(rank, int(jnp.linalg.matrix_rank(matrix)))
    _check_rank(rank, len(cloud), regularization)


def _check_rank(rank: float, num_particles: int, regularization: Any) -> None:
    if _checks.is_zero(regularization) and rank < num_particles:
        raise ValueError(
            "`regularization` is 0, but this kernel's matrix is singular: its rank is "
            f"at most {rank}, with {num_particles} particles. Pass a positive "
            "`regularization`, for example 0.1."
        )
