"""When a cloud has settled."""

from typing import Any

from blackjax_asvgd._basics import namespace

# In sds for each step: how fast a mean or an sd, and a particle, may move at rest.
_MOMENTS_AT_REST, _PARTICLES_AT_REST = 0.002, 0.04
# The further from normal the target is, the more of the force is the cloud's own noise.
# Following that would do harm, so the limits grow by up to this many times themselves.
_MAX_SLACK = 3.0
_MAX_VIOLATION, _MAX_MISFIT = 0.02, 4.0  # see `meets_identities`


def is_at_rest(offsets: Any, force: Any, last_moves: Any, misfit: Any) -> Any:
    """Whether a cloud with these offsets from its mean neither moves nor is pushed."""
    xp = namespace(offsets)
    sds, slack = offsets.std(axis=0), 1 + _MAX_SLACK * xp.sqrt(xp.minimum(misfit, 1))
    u, moves = offsets / sds, xp.stack([force, last_moves]) / sds
    of_moments = xp.stack([moves.mean(axis=1), xp.mean(moves * u, axis=1)])
    return (xp.abs(of_moments).max() < slack * _MOMENTS_AT_REST) & (
        moves.std(axis=1).max() < slack * _PARTICLES_AT_REST
    )


def violations(z: Any, g: Any) -> Any:
    """2 x d: of Stein's identities E[g] = 0 and E[z g] = -1, for a centred cloud.

    Near a normal target, they are the errors of the means and of the variances.
    """
    xp = namespace(z)
    return xp.stack([g.mean(axis=0) * z.std(axis=0), xp.mean(z * g, axis=0) + 1])


def meets_identities(z: Any, g: Any, misfit: Any) -> Any:
    """A cloud may come to rest on an improper posterior, but it then violates them.

    If the tails fall like 1 / |x| it does so only a little, and its misfit is huge.
    """
    return (abs(violations(z, g)).max() < _MAX_VIOLATION) & (misfit < _MAX_MISFIT)
