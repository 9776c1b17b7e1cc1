"""One step of ASVGD, with a kernel and a step size that follow the cloud."""

from typing import Any

from blackjax_asvgd._adaptive.force import rank_for, white_force
from blackjax_asvgd._adaptive.settling import is_at_rest, meets_identities
from blackjax_asvgd._adaptive.state import AdaptiveASVGDInfo, AdaptiveASVGDState
from blackjax_asvgd._adaptive.step_size import limited, next_step_size
from blackjax_asvgd._algorithm import Damping, move, restart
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
    h = xp.where(state.settled, 0, xp.sqrt(state.step_size))
    moved = move(state, evaluate, h)

    # 2. White coordinates, in which the target is about a standard normal.
    if whitening is None:
        whitening = geometric_mean(
            moved.cloud, moved.gradients, rank=rank_for(moved.cloud)
        )
    linear = whitening._replace(shift=0)  # for momenta, forces and offsets
    offsets = moved.cloud - moved.cloud.mean(axis=0)
    z, y, last_phi = map(linear.to_white, (offsets, moved.momenta, state.force))
    g = linear.gradient_to_white(moved.gradients)
    misfits = xp.var(g + z, axis=0)

    # 3. SVGD's direction phi, the next step size, and whether to stop.
    phi = white_force(z, g, whitening, misfits)
    force = linear.to_position(phi)
    if step_size is None:
        step_size = next_step_size(state.step_size, h * y, phi - last_phi)
    settled = is_at_rest(offsets, force, h * moved.momenta, misfits.max())
    settled &= meets_identities(z, g, misfits.max()) & ~moved.failed.any()

    # 4. The damping alpha. With a large regularization, V is in proportion to Y.
    speeds = xp.linalg.norm(y, axis=1)
    slowed, alignment = speeds < state.speeds, xp.sum(y * phi)
    decision = damping.decide(state.restart_counts, slowed, alignment)

    # 5. Y <- alpha Y + h phi
    h = xp.where(settled, 0, xp.sqrt(step_size))
    momenta = linear.to_position(limited(decision.alpha[:, None] * y + h * phi, h))

    overflowed = ~xp.isfinite(momenta).all(axis=1)
    new_state = AdaptiveASVGDState(
        particles=moved.cloud,
        momenta=xp.where(overflowed[:, None], 0, momenta),
        restart_counts=decision.restart_counts,
        speeds=speeds,
        step_size=step_size,
        settled=settled,
        force=force,
        logdensity=moved.logdensity,
        logdensity_grad=moved.gradients,
    )
    info = AdaptiveASVGDInfo(
        settled=settled,
        misfit=misfits.max(),
        logdensity=moved.logdensity,
        force_norm=xp.sqrt(xp.sum(phi**2) / len(phi)),
        gradient_restart=decision.gradient_restart,
        nonfinite=moved.failed | overflowed,
        collapsed=(moved.cloud == moved.cloud[0]).all(axis=0).any(),
    )
    return new_state, info
