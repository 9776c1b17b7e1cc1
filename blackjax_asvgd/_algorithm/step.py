"""One step of accelerated Stein variational gradient descent."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from blackjax_asvgd._algorithm.damping import Damping
from blackjax_asvgd._algorithm.forces import Forces
from blackjax_asvgd._algorithm.kernels import Kernel
from blackjax_asvgd._algorithm.state import ASVGDInfo, ASVGDState
from blackjax_asvgd._basics import (
    Evaluate,
    flatten,
    is_traced,
    is_zero,
    namespace,
    unraveller,
)

# The chain rule's Q, none, or that of the paper's Lemma 1.
Convection = bool | Literal["paper"]


def step(
    state: ASVGDState,
    evaluate: Evaluate,
    step_size: ArrayLike,
    kernel: Kernel,
    regularization: ArrayLike,
    damping: Damping,
    convection: Convection,
) -> tuple[ASVGDState, ASVGDInfo]:
    """The five steps. X and Y are positions and momenta, K the kernel matrix."""
    dtype, unravel = state.speeds.dtype, unraveller(state.particles)
    h, eps = jnp.sqrt(jnp.asarray(step_size, dtype)), jnp.asarray(regularization, dtype)

    # 1. X <- X + h Y, with the gradients G and the kernel there.
    moved = move(state, evaluate, h)
    _check_rank(kernel.rank(moved.cloud.shape[1]), len(moved.cloud), regularization)
    forces = Forces(kernel, moved.cloud, unravel)

    # 2. V = N (K + N eps I)^-1 Y
    dual = forces.solve(moved.momenta, eps, _unit_dual(state))

    # 3. SVGD's direction phi, and the convection Q.
    if convection:
        with_q = (
            forces.with_lemma_1 if convection == "paper" else forces.with_convection
        )
        force, alignment = with_q(moved.gradients, dual, moved.momenta, eps)
    else:
        force, alignment = forces.without_convection(moved.gradients, dual)

    # 4. The damping alpha, from the restarts.
    slowed = moved.speeds < state.speeds
    decision = damping.decide(state.restart_counts, slowed, alignment)

    # 5. Y <- alpha Y + h (phi + Q)
    momenta = decision.alpha[:, None] * moved.momenta + h * force

    force_sizes = jnp.sum(force**2, axis=1)
    overflowed = ~jnp.isfinite(force_sizes)
    new_state = ASVGDState(
        particles=unravel(moved.cloud),
        momenta=unravel(jnp.where(overflowed[:, None], 0, momenta)),
        restart_counts=decision.restart_counts,
        speeds=moved.speeds,
        dual_momenta=dual,
        force=force,
        logdensity=moved.logdensity,
        logdensity_grad=moved.gradients,
    )
    info = ASVGDInfo(
        logdensity=moved.logdensity,
        force_norm=jnp.sqrt(force_sizes.mean()),
        speed_restarts=decision.speed_restarts,
        gradient_restart=decision.gradient_restart,
        nonfinite=moved.failed | overflowed,
    )
    return new_state, info


class _Moved(NamedTuple):
    cloud: Array  # (N, d)
    momenta: Array  # (N, d)
    speeds: Array  # (N,)
    logdensity: Array  # (N,)
    gradients: Array  # (N, d)
    failed: Array  # (N,), bool


def move(state: Any, evaluate: Evaluate, h: Array) -> _Moved:
    """For any state with particles, momenta, their log densities and gradients."""
    start, momenta = flatten(state.particles), flatten(state.momenta)
    xp, cloud = namespace(start), start + h * momenta
    logdensity, gradients = evaluate(cloud)
    logdensity = logdensity.astype(cloud.dtype)

    # The kernel would spread one NaN to all particles. So a particle that meets one
    # is held back, unless it came from no better place: then it drifts with the rest.
    speeds = xp.linalg.norm(momenta, axis=1)
    runaway = ~xp.isfinite(speeds)
    failed = runaway | ~(xp.isfinite(logdensity) & xp.isfinite(gradients.sum(axis=1)))
    held = runaway | (failed & xp.isfinite(state.logdensity))
    return _Moved(
        cloud=xp.where(held[:, None], start, cloud),
        momenta=xp.where(failed[:, None], 0, momenta),
        speeds=xp.where(failed, 0, speeds),
        logdensity=xp.where(failed, state.logdensity, logdensity),
        gradients=xp.where(failed[:, None], state.logdensity_grad, gradients),
        failed=failed,
    )


def _unit_dual(state: ASVGDState) -> Array:
    """The last V, scaled to |Y| = 1, for the solve to start from."""
    scaled = state.dual_momenta / jnp.linalg.norm(state.speeds)
    return jnp.nan_to_num(scaled, posinf=0, neginf=0)


def check_invertible(kernel: Kernel, regularization: Any, particles: Any) -> None:
    """Without regularisation, look at the first cloud's actual kernel matrix too."""
    cloud = flatten(particles)
    rank = kernel.rank(cloud.shape[1])
    if is_zero(regularization) and not is_traced(cloud) and kernel.is_scalar:
        gram = kernel.bind(cloud, unraveller(particles))(cloud)
        matrix = gram.apply(jnp.eye(len(cloud), dtype=cloud.dtype))
        rank = min(rank, int(jnp.linalg.matrix_rank(matrix)))
    _check_rank(rank, len(cloud), regularization)


def _check_rank(rank: float, num_particles: int, regularization: Any) -> None:
    if is_zero(regularization) and rank < num_particles:
        raise ValueError(
            "`regularization` is 0, but this kernel's matrix is singular: its rank is "
            f"at most {rank}, with {num_particles} particles. Pass a positive "
            "`regularization`, for example 0.1."
        )
