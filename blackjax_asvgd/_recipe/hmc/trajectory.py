"""One HMC move for a batch of walkers, in NumPy or in JAX.

A leapfrog step of size h kicks by h / 2, drifts by h, and kicks again. With tan(h / 2)
and sin(h) in their place it is as reversible and keeps the volume as well, and on a
standard normal it is an exact rotation, as in split HMC. So only the
target's departure from its whitening limits h, and not its dimension.

It also differs from ``blackjax.hmc`` in what it spares. The log density's value is
needed only at the end, the whitening is applied once a step as a mass matrix, and the
random numbers, whose generator is slow to compile, come from the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from blackjax_asvgd._basics import Evaluate, for_loop, namespace
from blackjax_asvgd._recipe.hmc.mass import Mass
from blackjax_asvgd._run import Cloud


class MoveNoise(NamedTuple):
    """The randomness of a move."""

    momentum: Any  # (walker, d)
    kinetic_energy: Any  # (walker,)
    step_size: Any  # (walker,)
    threshold: Any  # (walker,), uniform: a move is accepted if its rate is above this


class Moved(NamedTuple):
    cloud: Cloud
    acceptance: Any  # (walker,), 0 where the end is not finite
    is_finite: Any


# From the number of leapfrog steps, the walkers and their noise, to their move.
Integrator = Callable[[int, Cloud, MoveNoise], Moved]


def hmc_move(
    evaluate: Evaluate, mass: Mass, num_steps: Any, start: Cloud, noise: MoveNoise
) -> Moved:
    xp, size = namespace(start.position), noise.step_size[:, None]
    drift, kick = xp.sin(size), xp.tan(size / 2)

    def leapfrog(number: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, momentum, _ = carry
        # Summed apart from the position, which may be large beside it.
        shift += drift * mass.velocity(momentum)
        position, is_last = start.position + shift, number == num_steps - 1
        end = Cloud(position, *evaluate(position))
        momentum += (2 - is_last) * kick * end.gradient
        return shift, momentum, end

    carry = xp.zeros_like(noise.momentum), noise.momentum + kick * start.gradient
    _, momentum, end = for_loop(xp, num_steps, leapfrog, (*carry, start))

    kinetic_energy = mass.kinetic_energy(momentum)
    gain = end.logdensity - start.logdensity + (noise.kinetic_energy - kinetic_energy)
    is_finite = xp.isfinite(gain)
    acceptance = xp.where(is_finite, xp.exp(xp.minimum(gain, 0)), 0)
    return Moved(end.where(noise.threshold < acceptance, start), acceptance, is_finite)
