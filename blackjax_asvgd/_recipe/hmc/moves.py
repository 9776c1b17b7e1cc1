"""The log density and HMC moves, at any form of the coordinates.

Compiling is most of the wait, so on a CPU only the gradient is compiled, and the
leapfrog steps and conditional coordinates are in NumPy. Other devices are too far away
for that, and get whole moves.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import Evaluate, map_blocks, mark_failures
from blackjax_asvgd._devices import Compiled, Program
from blackjax_asvgd._fitting import Whitening, padded, whitening_rank
from blackjax_asvgd._recipe.clouds import example_cloud, example_whitening
from blackjax_asvgd._recipe.coordinates.base import (
    Coordinates,
    Form,
    density_through,
    is_same_form,
)
from blackjax_asvgd._recipe.coordinates.conditioned import Choice
from blackjax_asvgd._recipe.hmc.gradients import Gradients
from blackjax_asvgd._recipe.hmc.mass import Mass
from blackjax_asvgd._recipe.hmc.trajectory import (
    Differentiate,
    Integrator,
    Moved,
    MoveNoise,
    hmc_move,
)
from blackjax_asvgd._recipe.widths import Widths
from blackjax_asvgd._run import Cloud, Meter, Target
from blackjax_asvgd._structure import Conditional


class Density(Protocol):
    def __call__(self, position: np.ndarray, form: Form | None = None) -> Cloud:
        """See ``Moves.evaluate``."""


class _Family:
    """The compiled code for a family of coordinates, each part made on first use."""

    def __init__(
        self,
        target: Target,
        widths: Widths,
        mesh: Mesh | None,
        form: Form,
        transform: Callable[..., Any],
    ) -> None:
        self._target, self._widths, self._mesh = target, widths, mesh
        self._form, self._transform = form, transform

    @cached_property
    def _program(self) -> Program:
        return density_through(self._target, self._transform, self._form)

    @cached_property
    def gradients(self) -> Gradients:
        centre = self._target.centre
        return Gradients(self._program, self._form, centre, self._widths, self._mesh)

    @cached_property
    def whole_moves(self) -> Compiled:
        program, target, mesh = self._program, self._target, self._mesh

        def move(data: Any, shared: Any, rows: Any) -> Moved:
            form, whitening, num_steps = shared
            both = jax.vmap(lambda z: program.call(data, form, z))
            block = partial(hmc_move, lambda z, _: both(z), Mass(whitening), num_steps)
            return map_blocks(block, program.block_size(mesh), *rows)

        rank = whitening_rank(len(target.centre), math.inf)
        cloud = example_cloud(target, self._widths.walkers)
        rows = cloud, MoveNoise(cloud.position, *[cloud.logdensity] * 3)
        shared = self._form, example_whitening(target, rank), np.int32(1)
        is_hot = self._widths.is_hot
        return Compiled(move, program.data, shared, rows, mesh, is_hot=is_hot)


class Moves:
    """The model as it is written is compiled at once, and the rest on first use."""

    def __init__(
        self,
        target: Target,
        coordinates: Coordinates,
        widths: Widths,
        mesh: Mesh | None,
        meter: Meter,
    ) -> None:
        self._target, self._widths, self.meter = target, widths, meter
        self.mesh, self._as_written = mesh, coordinates.as_written
        (ones,) = target.density.bound
        self._plain = Gradients(
            target.density.general, ones, target.centre, widths, mesh
        )
        self._of_the_model = self._plain.given(ones)
        self.compiled = self._plain.compiled
        self._family = partial(_Family, target, widths, mesh, self._as_written)
        self._other = self._mapped = self._family(coordinates.transform)
        self.conditional: Conditional | None = None
        self._last_followed = self

    def following(self, conditional: Conditional, mode: np.ndarray) -> "Moves":
        """For the same map it is the same object, which keeps its compiled code."""
        if self._last_followed.conditional is not conditional:
            moves = self._last_followed = copy(self)
            moves.conditional = conditional
            moves._mapped = self._family(lambda z, _: conditional.transform(z))
            dtype = self._target.centre.dtype
            if self._widths.is_on_the_host and conditional.outruns(dtype, mode):
                moves._of_the_model = self._in_float64()
        return self._last_followed

    def _in_float64(self) -> Differentiate:
        density = self._target.density
        ones, point = (x.astype(float) for x in (*density.bound, self._target.centre))
        with jax.enable_x64():
            program = density.general.promoted(ones, point)
            return Gradients(program, ones, point, self._widths, None).given(ones)

    def prepare_other_forms(self) -> Gradients | Compiled:
        """Start their compiling now."""
        other = self._other
        return other.gradients if self._widths.is_on_the_host else other.whole_moves

    def evaluate(self, position: np.ndarray, form: Choice | None = None) -> Cloud:
        """For positions behind any axes; without a form, the model's own.

        Where the log density or its gradient is not finite, they are -inf and 0.
        """
        rows = position.reshape(-1, position.shape[-1])
        found = self._counted(self._at(form))(rows)
        return Cloud(rows, *found).reshape(*position.shape[:-1])

    def by_terms(self, weights: np.ndarray) -> Evaluate:
        """The model's own density, with a weight for each term."""
        return self._counted(self._plain.given(weights))

    def integrator(
        self, form: Choice, whitening: Whitening, path: list[np.ndarray] | None = None
    ) -> Integrator:
        """On the host, ``path`` gets the positions of every leapfrog step."""
        move: Any
        if self._widths.is_on_the_host:
            at = self._at(form)

            def differentiate(rows: np.ndarray, wants_values: bool) -> Any:
                if path is not None:
                    path.append(rows)
                return at(rows, wants_values)

            move = partial(hmc_move, differentiate, Mass(whitening))
        else:
            rank = whitening_rank(len(whitening.shift), math.inf)
            whole = (self._mapped if form.is_conditional else self._other).whole_moves
            shared = whole.keep((form.other, padded(whitening, rank), 0))

            def move(num_steps: int, *rows: Any) -> Moved:
                return whole.map((*shared[:2], num_steps), [rows])[0]

        def counted(num_steps: int, cloud: Cloud, noise: MoveNoise) -> Moved:
            self.meter.add(num_steps * len(cloud.position))
            return move(num_steps, cloud, noise)

        return counted

    def _at(self, form: Choice | None) -> Differentiate:
        if form is None or is_same_form(form, Choice(False, self._as_written)):
            return self._of_the_model
        if not form.is_conditional:
            return self._other.gradients.given(form.other)
        if not self._widths.is_on_the_host:
            return self._mapped.gradients.given(form.other)
        assert self.conditional
        conditional, in_threads = self.conditional, self._plain.is_concurrent
        return lambda rows, wants_values: conditional.evaluate(
            lambda x: self._of_the_model(x, wants_values), rows, in_threads
        )

    def _counted(self, differentiate: Differentiate) -> Evaluate:
        def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.meter.add(len(rows))
            return mark_failures(*differentiate(rows, True))

        return evaluate
