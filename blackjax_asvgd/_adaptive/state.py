"""What the adaptive kernel carries from step to step, and what it reports."""

from typing import Any, NamedTuple

from blackjax_asvgd._basics import namespace

_FIRST_STEP_SIZE = 0.5  # half of what would be exact on a normal target


class AdaptiveASVGDState(NamedTuple):
    """The state of :func:`adaptive_asvgd`, for N particles of d numbers each.

    Attributes
    ----------
    particles
        A pytree like the first position, with a leading particle axis.
    momenta
        Like ``particles``, and in the same coordinates.
    restart_counts
        (N,) Steps since the last restart, from 1.
    speeds
        (N,) The white norms of the momenta that made the last move.
    step_size
        That of the next step, in white coordinates.
    settled
        As in the info. The next step then leaves the particles where they are.
    force
        (N, d) What last pushed the momenta.
    logdensity
        (N,) The log density at ``particles``; minus infinity before the first step.
    logdensity_grad
        (N, d) Its gradient, which a particle keeps if it is held back.
    """

    particles: Any
    momenta: Any
    restart_counts: Any
    speeds: Any
    step_size: Any
    settled: Any
    force: Any
    logdensity: Any
    logdensity_grad: Any


class AdaptiveASVGDInfo(NamedTuple):
    """What happened in one step.

    Attributes
    ----------
    settled
        Whether the cloud has come to rest. That does not prove it right.
    misfit
        How far from normal the target looks: the mean square by which its gradient
        departs from a normal's, along the worst white coordinate. It is 0 for a normal.
    logdensity
        (N,) The log density at the new particles.
    force_norm
        The root mean square, over particles, of the force's norm in white coordinates.
    gradient_restart
        Whether the momenta pointed uphill, and were dropped.
    nonfinite
        (N,) Whether each particle met NaN or infinity. After a bad start, all do.
    collapsed
        Whether the particles are identical in some coordinate, and so cannot part.
    """

    settled: Any
    misfit: Any
    logdensity: Any
    force_norm: Any
    gradient_restart: Any
    nonfinite: Any
    collapsed: Any


def first_state(cloud: Any) -> AdaptiveASVGDState:
    """At rest, for a cloud with the shape (..., N, d), in NumPy or in JAX."""
    xp, batch = namespace(cloud), cloud.shape[:-2]
    zeros = xp.zeros_like(cloud)
    return AdaptiveASVGDState(
        particles=cloud,
        momenta=zeros,
        restart_counts=xp.ones(cloud.shape[:-1], "int32"),
        speeds=zeros[..., 0],
        step_size=xp.full(batch, _FIRST_STEP_SIZE, cloud.dtype),
        settled=xp.zeros(batch, bool),
        force=zeros,
        logdensity=zeros[..., 0] - xp.inf,
        logdensity_grad=zeros,
    )
