"""One step of ASVGD, with a kernel and a step size that follow the cloud."""

from typing import Any

from blackjax_asvgd._adaptive.force import misfits_of, rank_for, white_force
from blackjax_asvgd._adaptive.settling import is_at_rest, meets_identities
from blackjax_asvgd._adaptive.state import AdaptiveASVGDInfo, AdaptiveASVGDState
from blackjax_asvgd._adaptive.step_size import limited, next_step_size
from blackjax_asvgd._algorithm import Damping, Decision, move, restart
from blackjax_asvgd._basics import Evaluate, namespace
from blackjax_asvgd._fitting import Whitening, geometric_mean

GRADIENT_RESTART = restart(speed=False)


def adaptive_transition(
    state: AdaptiveASVGDState,
    evaluate: Evaluate,
    damping: Damping = GRADIENT_RESTART,
    whitening: Whitening | None = None,
    step_size: Any | None = None,
) -> tuple[AdaptiveASVGDState, AdaptiveASVGDInfo]:
    """The paper's step without Q, for particles X and momenta Y that are N x d arrays.

    ``evaluate`` gives a cloud's log densities and gradients. A ``whitening`` and the
    next ``step_size`` take the place of the learnt ones, as noisy gradients need. It
    runs in NumPy or in JAX, whichever the state is from.
    """
    # 1. X <- X + h Y, with the gradients there.
    xp = namespace(state.particles)
    h = xp.sqrt(state.step_size)
    moved = move(state, evaluate, h)

    # 2. White coordinates, in which the target is about a standard normal.
    if whitening is None:
        rank = rank_for(moved.cloud)
        whitening = geometric_mean(moved.cloud, moved.gradients, rank=rank)
    linear = whitening._replace(shift=0)  # for momenta, forces and offsets
    offsets = moved.cloud - moved.cloud.mean(axis=0)
    z, y, last_phi = map(linear.to_white, (offsets, moved.momenta, state.force))
    g = linear.gradient_to_white(moved.gradients)
    white = state._replace(particles=z, momenta=y, force=last_phi, logdensity_grad=g)

    # 3 to 5. The new momenta, unless the cloud has settled.
    white, decision = accelerate(white, whitening, damping, step_size)
    force, momenta = map(linear.to_position, (white.force, white.momenta))
    misfit = misfits_of(z, g).max()
    settled = is_at_rest(offsets, force, h * moved.momenta, misfit)
    settled &= meets_identities(z, g, misfit) & ~moved.failed.any()
    overflowed = ~xp.isfinite(momenta).all(axis=1)

    new_state = white._replace(
        particles=moved.cloud,
        momenta=xp.where(overflowed[:, None] | settled, 0, momenta),
        settled=settled,
        force=force,
        logdensity=moved.logdensity,
        logdensity_grad=moved.gradients,
    )
    info = AdaptiveASVGDInfo(
        settled=settled,
        misfit=misfit,
        logdensity=moved.logdensity,
        force_norm=xp.sqrt(xp.sum(white.force**2) / len(z)),
        gradient_restart=decision.gradient_restart,
        nonfinite=moved.failed | overflowed,
        collapsed=(moved.cloud == moved.cloud[0]).all(axis=0).any(),
    )
    return new_state, info


def accelerate(
    white: AdaptiveASVGDState,
    whitening: Whitening,
    damping: Damping = GRADIENT_RESTART,
    step_size: Any | None = None,
    axes: Any | None = None,
) -> tuple[AdaptiveASVGDState, Decision]:
    """For a centred state in white coordinates. See ``white_force`` for the axes."""
    xp, y = namespace(white.particles), white.momenta

    # 3. SVGD's direction phi, and the next step size.
    phi = white_force(white.particles, white.logdensity_grad, whitening, axes)
    if step_size is None:
        step_size = next_step_size(white.step_size, y, phi - white.force)

    # 4. The damping alpha. With a large regularization, V is in proportion to Y.
    speeds = xp.linalg.norm(y, axis=1)
    slowed, alignment = speeds < white.speeds, xp.sum(y * phi)
    decision = damping.decide(white.restart_counts, slowed, alignment)

    # 5. Y <- alpha Y + h phi
    h = step_size**0.5
    return white._replace(
        momenta=limited(decision.alpha[:, None] * y + h * phi, h),
        restart_counts=decision.restart_counts,
        speeds=speeds,
        step_size=step_size,
        force=phi,
    ), decision
