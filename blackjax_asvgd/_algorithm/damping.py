"""Damping rules: the share alpha of its momentum that each particle keeps."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array
from jax.typing import ArrayLike

from blackjax_asvgd._basics import is_real_number, is_traced, namespace


class Decision(NamedTuple):
    alpha: Array  # (N,)
    restart_counts: Array  # (N,)
    speed_restarts: Array  # (N,), bool
    gradient_restart: Array  # (), bool


@runtime_checkable
class Damping(Protocol):
    def decide(self, counts: Array, slowed: Array, alignment: Array) -> Decision:
        """Choose alpha, knowing which particles have slowed and sum(V * phi)."""


def check_damping(damping: object) -> None:
    if not isinstance(damping, Damping):
        raise TypeError(
            f"`damping` is {damping!r}, which is not a damping rule. Pass "
            "`damping.restart()` or `damping.constant(beta)`."
        )


def restart(speed: bool = True, gradient: bool = True) -> Damping:
    """Nesterov's schedule ``alpha = (count - 1) / (count + 2)``, with restarts.

    A particle's count grows by one each step, and a restart puts it back to 1.

    Parameters
    ----------
    speed
        Restart a particle that is slower than it was one step earlier. This is the
        paper's choice, but it costs much of the acceleration.
    gradient
        Restart all particles when the momentum points uphill in KL divergence.

    Examples
    --------
    >>> nesterov = restart(speed=False, gradient=False)
    """
    return _Restart(speed, gradient)


def constant(beta: ArrayLike) -> Damping:
    """``alpha = beta`` at every step, with no restarts.

    Parameters
    ----------
    beta
        In [0, 1). With 0 the method is SVGD; near 1 particles can coast to other modes.

    Examples
    --------
    >>> heavy_ball = constant(0.985)
    """
    if not is_traced(beta) and not (
        is_real_number(beta) and 0 <= float(beta) < 1  # type: ignore[arg-type]
    ):
        raise ValueError(
            f"`beta` must be in [0, 1), but it is {beta!r}. Pass, for example, 0.9."
        )
    return _Constant(beta)


@dataclass(frozen=True)
class _Restart:
    speed: bool
    gradient: bool

    def decide(self, counts: Array, slowed: Array, alignment: Array) -> Decision:
        speed_restarts = slowed & self.speed
        gradient_restart = (alignment < 0) & self.gradient
        counts = namespace(counts).where(
            speed_restarts | gradient_restart, 1, counts + 1
        )
        age = counts.astype(alignment.dtype)
        alpha = (age - 1) / (age + 2)
        return Decision(alpha, counts, speed_restarts, gradient_restart)


@dataclass(frozen=True)
class _Constant:
    beta: ArrayLike

    def decide(self, counts: Array, slowed: Array, alignment: Array) -> Decision:
        xp = namespace(alignment)
        alpha = xp.full(counts.shape, self.beta, alignment.dtype)
        return Decision(alpha, counts, xp.zeros_like(slowed), xp.asarray(False))
