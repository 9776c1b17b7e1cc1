"""One HMC move for a batch of walkers: the only program with the model's gradient.

Compiling that gradient is most of the wait, so an evaluation is a move of length 0.
The move differs from ``blackjax.hmc`` in what it spares: the log density's value is
computed only at the end, the whitening is applied once a step as a mass matrix, and the
random numbers, whose generator is slow to compile, come from the host.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from blackjax_asvgd._basics import map_blocks
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._fitting import (
    Whitening,
    mark_failures,
    padded,
    times_covariance,
    whitening_rank,
)
from blackjax_asvgd._recipe.clouds import example_cloud, example_whitening
from blackjax_asvgd._recipe.coordinates.base import (
    Coordinates,
    Form,
    transformed_density,
)
from blackjax_asvgd._run import Cloud, Meter, Target

_FEW_DIRECTIONS = 16
_HOT_FOOTPRINT = 50_000  # from here on, faster code repays its longer compiling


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


# From the number of leapfrog steps, and each lane's walkers and noise, to their moves.
Integrator = Callable[[int, Sequence[tuple[Cloud, MoveNoise]]], list[Moved]]


class Density(Protocol):
    def __call__(self, position: np.ndarray, form: Form | None = None) -> Cloud:
        """See ``Trajectories.evaluate``."""


class Trajectories:
    def __init__(
        self,
        target: Target,
        coordinates: Coordinates,
        lane_size: int,
        mesh: Mesh | None,
        meter: Meter,
    ) -> None:
        program, dimension = (
            transformed_density(target, coordinates),
            len(target.centre),
        )
        self._meter, (self._ones,) = meter, target.density.bound
        self._rank = whitening_rank(dimension, math.inf)
        self._blank = example_cloud(target, lane_size)

        def move(data: Any, shared: Any, rows: Any) -> Moved:
            (form, whitening), num_steps, weights = shared
            evaluate = jax.vmap(lambda z: program.call(data, weights, z, form))
            block = partial(_move, evaluate, whitening, num_steps)
            return map_blocks(block, program.block_size(mesh), *rows)

        zeros = self._blank.logdensity
        self._no_move = MoveNoise(self._blank.position, zeros, zeros, zeros - 1)
        self._no_whitening = example_whitening(target, 0)
        shared = (
            (coordinates.as_written, example_whitening(target, self._rank)),
            np.int32(1),
            self._ones,
        )
        rows, is_hot = (self._blank, self._no_move), program.footprint > _HOT_FOOTPRINT
        self.compiled = Compiled(move, program.data, shared, rows, mesh, is_hot=is_hot)
        self._as_written = self._kept(coordinates.as_written, self._no_whitening)

    def integrator(self, form: Form, whitening: Whitening) -> Integrator:
        """What it returns stays on the devices."""
        fixed, run = self._kept(form, whitening), self.compiled.map_on_devices

        def move(steps: int, lanes: Sequence[tuple[Cloud, MoveNoise]]) -> list[Moved]:
            self._meter.add(steps * len(lanes) * len(self._blank.position))
            return run((fixed, steps, self._ones), lanes)

        return move

    def evaluate(self, position: np.ndarray, form: Form | None = None) -> Cloud:
        """For positions behind any axes; without a form, the model's own.

        Where the log density or its gradient is not finite, they are -inf and 0.
        """
        rows, fixed = position.reshape(-1, position.shape[-1]), self._as_written
        if form is not None:
            fixed = self._kept(form, self._no_whitening)
        found = self._evaluate(fixed, rows, self._ones)
        return Cloud(rows, *found).reshape(*position.shape[:-1])

    def by_terms(
        self, rows: np.ndarray, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The model's own density as an ``Evaluate``, with a weight for each term."""
        weights = self._ones if weights is None else weights
        return self._evaluate(self._as_written, rows, weights)

    def _kept(self, form: Form, whitening: Whitening) -> Any:
        shared = (form, padded(whitening, self._rank)), 1, self._ones
        return self.compiled.keep(shared)[0]

    def _evaluate(
        self, fixed: Any, rows: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        lane_size = len(self._blank.position)
        lanes = np.resize(rows, (-(-len(rows) // lane_size), lane_size, rows.shape[1]))
        starts = [(self._blank._replace(position=z), self._no_move) for z in lanes]
        moved = self.compiled.map_on_devices((fixed, 1, weights), starts)
        values = np.concatenate([lane.cloud.logdensity for lane in moved])[: len(rows)]
        gradients = np.concatenate([lane.cloud.gradient for lane in moved])[: len(rows)]
        self._meter.add(len(rows))
        return mark_failures(values, gradients)


def _move(
    value_and_grad_fn: Callable[[Any], tuple[Any, Any]],
    whitening: Whitening,
    num_steps: Array,
    start: Cloud,
    noise: MoveNoise,
) -> Moved:
    size, velocity_of = noise.step_size[:, None], _times_covariance(whitening)

    def leapfrog(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, momentum, gradient = carry
        momentum += size / 2 * gradient
        # Summed apart from the position, which may be large beside it.
        shift += size * velocity_of(momentum)
        gradient = value_and_grad_fn(start.position + shift)[1]
        return shift, momentum + size / 2 * gradient, gradient

    carry = jnp.zeros_like(start.position), noise.momentum, start.gradient
    shift, momentum, gradient = jax.lax.fori_loop(0, num_steps, leapfrog, carry)
    position = start.position + shift
    end = Cloud(position, value_and_grad_fn(position)[0], gradient)

    kinetic_energy = jnp.sum(momentum * velocity_of(momentum), axis=1) / 2
    log_ratio = (
        end.logdensity - start.logdensity + (noise.kinetic_energy - kinetic_energy)
    )
    is_finite = jnp.isfinite(log_ratio)
    acceptance = jnp.where(is_finite, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    is_accepted = noise.threshold < acceptance
    cloud = jax.tree.map(partial(jax.vmap(jnp.where), is_accepted), end, start)
    return Moved(cloud, acceptance, is_finite)


def _times_covariance(whitening: Whitening) -> Callable[[Array], Array]:
    """Most of a padded whitening's directions are often empty, and can be skipped."""
    in_full = partial(times_covariance, whitening)
    if len(whitening.stretch) <= 2 * _FEW_DIRECTIONS:
        return in_full
    few = whitening._replace(
        basis=whitening.basis[:, :_FEW_DIRECTIONS],
        stretch=whitening.stretch[:_FEW_DIRECTIONS],
    )
    has_few = jnp.all(whitening.stretch[_FEW_DIRECTIONS:] == 1)
    return partial(jax.lax.cond, has_few, partial(times_covariance, few), in_full)
