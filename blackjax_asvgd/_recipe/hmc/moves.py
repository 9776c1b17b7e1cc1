"""The log density and HMC moves, through any map.

Compiling is most of the wait, so on a CPU only the gradient is compiled, and the
leapfrog steps and the map are in NumPy. Other devices are too far away
for that, and get whole moves.
"""

import math
from copy import copy
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import Evaluate, map_blocks, mark_failures
from blackjax_asvgd._devices import Batched, Compiled, Program
from blackjax_asvgd._fitting import Whitening, padded, whitening_rank
from blackjax_asvgd._recipe.clouds import example_cloud, example_whitening
from blackjax_asvgd._recipe.coordinates.base import Map, density_through, is_same_map
from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN
from blackjax_asvgd._recipe.hmc.mass import Mass
from blackjax_asvgd._recipe.hmc.trajectory import Integrator, Moved, MoveNoise, hmc_move
from blackjax_asvgd._recipe.widths import Widths
from blackjax_asvgd._run import Cloud, Meter, Target
from blackjax_asvgd._structure import Conditional


class _OnDevices:
    """The compiled code for one map, each part made on first use."""

    def __init__(
        self, target: Target, widths: Widths, mesh: Mesh | None, coordinates: Map
    ) -> None:
        self._target, self._widths, self._mesh = target, widths, mesh
        self.coordinates = coordinates
        self._program = density_through(target, coordinates.transform)

    @cached_property
    def evaluate(self) -> Evaluate:
        centre, count = self._target.centre, self._widths.walkers
        return Batched(self._program, centre, count, mesh=self._mesh).given()

    @cached_property
    def whole_moves(self) -> Compiled:
        program, target, mesh = self._program, self._target, self._mesh

        def move(data: Any, shared: Any, rows: Any) -> Moved:
            whitening, num_steps = shared
            both = jax.vmap(partial(program.call, data))
            block = partial(hmc_move, both, Mass(whitening), num_steps)
            return map_blocks(block, program.block_size(mesh), *rows)

        rank = whitening_rank(len(target.centre), math.inf)
        cloud = example_cloud(target, self._widths.walkers)
        rows = cloud, MoveNoise(cloud.position, *[cloud.logdensity] * 3)
        shared = example_whitening(target, rank), np.int32(1)
        return Compiled(move, program.data, shared, rows, mesh, self._widths.is_hot)


class Moves:
    """The model as it is written is compiled at once, and the rest on first use."""

    def __init__(
        self, target: Target, widths: Widths, mesh: Mesh | None, meter: Meter
    ) -> None:
        self._target, self._widths, self.mesh = target, widths, mesh
        self.meter = meter
        self._compile(target.density.general, target.centre)
        self._on_devices: list[_OnDevices] = []
        self.conditional: Conditional | None = None
        self._last_followed = self

    def following(self, conditional: Conditional, mode: np.ndarray) -> "Moves":
        """In the precision that the map needs. The same map gets the same object."""
        if self._last_followed.conditional is not conditional:
            moves = self._last_followed = copy(self)
            moves.conditional, dtype = conditional, self._target.centre.dtype
            if self._widths.is_on_the_host and conditional.outruns(dtype, mode):
                density, point = self._target.density, mode.astype(float)
                with jax.enable_x64():
                    ones = density.bound[0].astype(float)
                    moves._compile(density.general.promoted(ones, point), point)
        return self._last_followed

    def weighted(self, target: Target) -> "Moves":
        """The same code, for a target whose density differs only in its weights."""
        moves = copy(self)
        moves._target, moves._on_devices, moves._last_followed = target, [], moves
        moves._bind()
        return moves

    def evaluate(self, position: np.ndarray, coordinates: Map = AS_WRITTEN) -> Cloud:
        """For positions behind any axes."""
        rows = position.reshape(-1, position.shape[-1])
        found = self.through(coordinates)(rows)
        return Cloud(rows, *found).reshape(*position.shape[:-1])

    def through(self, coordinates: Map) -> Evaluate:
        """Where the log density or its gradient is not finite, they are -inf and 0."""
        return partial(self._counted, self._mapped(coordinates, self._of_the_model))

    def by_terms(
        self, rows: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The model's own density, with a weight for each term."""
        return self._counted(self.programs[0].given(weights), rows)

    def integrator(
        self, coordinates: Map, whitening: Whitening, path: list[Any] | None = None
    ) -> Integrator:
        """On the host, ``path`` gets the positions of every leapfrog step."""
        if not self._widths.is_on_the_host:
            rank = whitening_rank(len(whitening.shift), math.inf)
            whole = self._compiled_for(coordinates).whole_moves
            kept, _ = whole.keep((padded(whitening, rank), 0))
            return lambda num_steps, *rows: whole.given((kept, num_steps))(rows)
        mass = Mass(whitening)
        on_the_way = self._mapped(coordinates, self._without_values)
        at_the_end = self._mapped(coordinates, self._of_the_model)

        def move(num_steps: int, cloud: Cloud, noise: MoveNoise) -> Moved:
            calls = [at_the_end, *[on_the_way] * (num_steps - 1)]

            def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                if path is not None:
                    path.append(rows)
                return calls.pop()(rows)

            return hmc_move(evaluate, mass, num_steps, cloud, noise)

        return move

    def _compile(self, density: Program, point: np.ndarray) -> None:
        """A hot model gets a second program, which leaves the value out."""
        widths, size = self._widths, self._widths.batch
        ones = self._target.density.bound[0].astype(point.dtype)
        batched = partial(
            Batched, block_size=widths.block, mesh=self.mesh, is_hot=widths.is_hot
        )
        has_two = widths.is_hot and widths.is_on_the_host
        # The search takes few rows at a time, and padding costs as much as they do.
        first = min(size, widths.search_paths) if has_two else size
        self.programs = [batched(density, point, first, ones)]
        self.is_concurrent = self.programs[0].compiled.is_concurrent
        if has_two:
            self.programs += [batched(density.select(itemgetter(1)), point, size, ones)]
        self._bind()

    def _bind(self) -> None:
        whole, *rest = (p.given(*self._target.density.bound) for p in self.programs)
        self._of_the_model = self._without_values = whole
        if rest:
            self._without_values = lambda rows: (rows[:, 0], rest[0](rows))

    def _mapped(self, coordinates: Map, density: Evaluate) -> Evaluate:
        if is_same_map(coordinates, AS_WRITTEN):
            return density
        if not self._widths.is_on_the_host:
            return self._compiled_for(coordinates).evaluate
        return partial(coordinates.evaluate, density, in_threads=self.is_concurrent)

    def _compiled_for(self, coordinates: Map) -> _OnDevices:
        for each in self._on_devices:
            if is_same_map(each.coordinates, coordinates):
                return each
        new = _OnDevices(self._target, self._widths, self.mesh, coordinates)
        self._on_devices.append(new)
        return new

    def _counted(
        self, evaluate: Evaluate, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        self.meter.add(len(rows))
        return mark_failures(*evaluate(rows))
