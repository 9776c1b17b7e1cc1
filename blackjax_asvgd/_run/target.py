"""What the run loop is given: a density on flat vectors, and the user's settings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._basics import check_scalar_logdensity
from blackjax_asvgd._devices import Program


class Minibatches(NamedTuple):
    """A cheap estimate of the density, from a subset of the data."""

    density: Program  # (position, batch) -> (log density, gradient)
    draw: Callable[[np.random.Generator], Any]  # a fresh batch


class Placed(NamedTuple):
    """A point, and the location and scale that each coordinate has there."""

    position: Any
    loc: Any
    log_scale: Any

    @classmethod
    def joined(cls, parts: Iterable[Sequence[Array]], dtype: Any) -> "Placed":
        """From the three vectors of each site."""
        columns = zip(*parts, strict=True)
        return cls(*(jax.numpy.concatenate(part, dtype=dtype) for part in columns))


class Hierarchy(NamedTuple):
    """The coordinates x whose prior has a location or a scale that depends on others.

    With a centredness c they are sampled as z = c loc + scale^(c - 1) (x - loc).
    """

    members: np.ndarray  # (d,), bool
    place: Program  # (z, c) -> Placed; loc and log_scale are 0 for other coordinates


@dataclass(frozen=True)
class Target:
    centre: np.ndarray  # (d,), in the dtype to compute in: where the search starts
    sites: list[str]  # (d,): the site of each coordinate
    unbounded: np.ndarray  # (d,): False for logs, logits and their like
    density: Program  # position -> (log density, gradient)
    outputs: Program  # position -> {site: value}, as the user sees them
    explain_failure: Callable[[np.ndarray], str]  # why a position has no density
    precision_advice: str  # how to get float64, if the model is not in that
    minibatches: Minibatches | None = None
    given_points: np.ndarray | None = None  # (any, d): the user's start values
    given_cloud: np.ndarray | None = None  # (any, d): the user's first particles
    hierarchy: Hierarchy | None = None
    is_opaque: bool = False  # some or all of its structure cannot be read
    angles: frozenset[str] = frozenset()  # sites that hold all cosines, then all sines
    # The log of what coordinates that are not the model's multiply its mass by.
    auxiliary_log_mass: float = 0.0


@dataclass(frozen=True)
class Settings:
    """What decides the result, apart from the target. See ``sample`` for meanings."""

    seed: list[int]
    method: str
    num_particles: int
    num_chains: int
    num_steps: int | None
    step_size: float | None
    refresh: bool
    reparameterize: bool
    record_every: int | None
    friction: float
    mass: float
    search_effort: float
    log_evidence: bool

    @property
    def num_draws(self) -> int:
        return self.num_chains * self.num_particles


def uncentre(z: Array, centredness: Array, loc: Array, log_scale: Array) -> Array:
    """z to x. At a centredness of 1 they are the same, without rounding."""
    stretch = jax.numpy.exp((1 - centredness) * log_scale)
    return stretch * z + (1 - centredness * stretch) * loc


def differentiate(logdensity_fn: Callable[..., Array], *args: Any) -> Program:
    """Trace the value and the gradient with respect to the first argument."""

    def scalar_fn(position: Array, *others: Any) -> Array:
        value = logdensity_fn(position, *others)
        check_scalar_logdensity(value)
        return jax.numpy.asarray(value, position.dtype)

    def forward_mode(*args: Any) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(lambda *a: (scalar_fn(*a),) * 2, has_aux=True)(
            *args
        )
        return value, gradient

    try:
        return Program(jax.value_and_grad(scalar_fn), *args)
    except ValueError as error:
        if "Reverse-mode differentiation" not in str(error):
            raise
        return Program(forward_mode, *args)  # for models with a `while_loop`
