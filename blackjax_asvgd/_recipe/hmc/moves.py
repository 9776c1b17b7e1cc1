"""The log density and HMC moves, at any form of the coordinates.

Compiling is most of the wait, so on a CPU only the gradient is compiled, and the
leapfrog steps are made in NumPy. Other devices are too far away for that, and get whole
moves.
"""

import math
from copy import copy
from functools import cache, partial
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import map_blocks
from blackjax_asvgd._devices import Compiled, Program
from blackjax_asvgd._fitting import (
    Evaluate,
    Whitening,
    mark_failures,
    padded,
    whitening_rank,
)
from blackjax_asvgd._recipe.clouds import example_cloud, example_whitening
from blackjax_asvgd._recipe.coordinates.base import (
    Coordinates,
    Form,
    is_same_form,
    transformed_density,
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
        self._widths, self._meter = widths, meter
        self._as_written = as_written = coordinates.as_written
        self._conditional: Conditional | None = None
        (self._ones,) = target.density.bound
        gradients = partial(Gradients, point=target.centre, widths=widths, mesh=mesh)
        self._plain = gradients(target.density.general, self._ones)
        self._of_the_model = self._plain.given(self._ones)
        self.compiled = self._plain.compiled

        program = cache(lambda: transformed_density(target, coordinates))
        self._transformed = cache(lambda: gradients(program(), as_written))
        self._whole_moves = cache(
            lambda: _compile_moves(program(), as_written, widths, target, mesh)
        )

    def following(self, conditional: Conditional) -> "Moves":
        moves = copy(self)
        moves._conditional = conditional
        return moves

    def prepare_other_forms(self) -> None:
        """Start their compiling now."""
        (self._transformed if self._widths.is_on_the_host else self._whole_moves)()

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
        if self._widths.is_on_the_host or form.is_conditional:
            at = self._at(form)

            def differentiate(rows: np.ndarray, wants_values: bool) -> Any:
                if path is not None:
                    path.append(rows)
                return at(rows, wants_values)

            move = partial(hmc_move, differentiate, Mass(whitening))
        else:
            rank = whitening_rank(len(whitening.shift), math.inf)
            shared = self._whole_moves().keep((form.other, padded(whitening, rank), 0))

            def move(num_steps: int, *rows: Any) -> Moved:
                return self._whole_moves().map((*shared[:2], num_steps), [rows])[0]

        def counted(num_steps: int, cloud: Cloud, noise: MoveNoise) -> Moved:
            self._meter.add(num_steps * len(cloud.position))
            return move(num_steps, cloud, noise)

        return counted

    def _at(self, form: Choice | None) -> Differentiate:
        if form is not None and form.is_conditional:
            assert self._conditional
            conditional, in_threads = self._conditional, self._plain.is_concurrent
            return lambda rows, wants_values: conditional.evaluate(
                lambda x: self._of_the_model(x, wants_values), rows, in_threads
            )
        if form is None or is_same_form(form.other, self._as_written):
            return self._of_the_model
        return self._transformed().given(form.other)

    def _counted(self, differentiate: Differentiate) -> Evaluate:
        def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self._meter.add(len(rows))
            return mark_failures(*differentiate(rows, True))

        return evaluate


def _compile_moves(
    program: Program, form: Form, widths: Widths, target: Target, mesh: Mesh | None
) -> Compiled:
    def move(data: Any, shared: Any, rows: Any) -> Moved:
        form, whitening, num_steps = shared
        both = jax.vmap(lambda z: program.call(data, form, z))
        block = partial(hmc_move, lambda z, _: both(z), Mass(whitening), num_steps)
        return map_blocks(block, program.block_size(mesh), *rows)

    whitening = example_whitening(target, whitening_rank(len(target.centre), math.inf))
    cloud = example_cloud(target, widths.walkers)
    rows = cloud, MoveNoise(cloud.position, *[cloud.logdensity] * 3)
    shared = form, whitening, np.int32(1)
    return Compiled(move, program.data, shared, rows, mesh, is_hot=widths.is_hot)
