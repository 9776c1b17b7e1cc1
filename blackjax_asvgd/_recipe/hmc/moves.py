"""The log density and HMC moves, through any map.

Compiling is most of the wait, so on a CPU only the gradient is compiled, and the
leapfrog steps and the map are in NumPy. Other devices are too far away
for that, and get whole moves.
"""

import math
from copy import copy
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import Evaluate, map_blocks, mark_failures
from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._fitting import Whitening, padded, whitening_rank
from blackjax_asvgd._recipe.clouds import example_cloud, example_whitening
from blackjax_asvgd._recipe.coordinates.base import (
    Map,
    density_through,
    is_same_map,
)
from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN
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


class _OnDevices:
    """The compiled code for one map, each part made on first use."""

    def __init__(
        self, target: Target, widths: Widths, mesh: Mesh | None, coordinates: Map
    ) -> None:
        self._target, self._widths, self._mesh = target, widths, mesh
        self.coordinates = coordinates
        self._program = density_through(target, coordinates.transform)

    @cached_property
    def gradients(self) -> Gradients:
        centre = self._target.centre
        return Gradients(self._program, (), centre, self._widths, self._mesh)

    @cached_property
    def whole_moves(self) -> Compiled:
        program, target, mesh = self._program, self._target, self._mesh

        def move(data: Any, shared: Any, rows: Any) -> Moved:
            whitening, num_steps = shared
            both = jax.vmap(partial(program.call, data))
            block = partial(hmc_move, lambda z, _: both(z), Mass(whitening), num_steps)
            return map_blocks(block, program.block_size(mesh), *rows)

        rank = whitening_rank(len(target.centre), math.inf)
        cloud = example_cloud(target, self._widths.walkers)
        rows = cloud, MoveNoise(cloud.position, *[cloud.logdensity] * 3)
        shared = example_whitening(target, rank), np.int32(1)
        is_hot = self._widths.is_hot
        return Compiled(move, program.data, shared, rows, mesh, is_hot=is_hot)


class Moves:
    """The model as it is written is compiled at once, and the rest on first use."""

    def __init__(
        self, target: Target, widths: Widths, mesh: Mesh | None, meter: Meter
    ) -> None:
        self._target, self._widths, self.mesh = target, widths, mesh
        (ones,), self.meter = target.density.bound, meter
        self._plain = Gradients(
            target.density.general, ones, target.centre, widths, mesh
        )
        self._of_the_model = self._plain.given(ones)
        self.compiled = self._plain.compiled
        self._on_devices: list[_OnDevices] = []
        self.conditional: Conditional | None = None
        self._last_followed = self

    def following(self, conditional: Conditional, mode: np.ndarray) -> "Moves":
        """In the precision that the map needs. The same map gets the same object."""
        if self._last_followed.conditional is not conditional:
            moves = self._last_followed = copy(self)
            moves.conditional, dtype = conditional, self._target.centre.dtype
            if self._widths.is_on_the_host and conditional.outruns(dtype, mode):
                moves._of_the_model = self._in_float64()
        return self._last_followed

    def _in_float64(self) -> Differentiate:
        density = self._target.density
        ones, point = (x.astype(float) for x in (*density.bound, self._target.centre))
        with jax.enable_x64():
            program = density.general.promoted(ones, point)
            return Gradients(program, ones, point, self._widths, None).given(ones)

    def evaluate(self, position: np.ndarray, coordinates: Map = AS_WRITTEN) -> Cloud:
        """For positions behind any axes.

        Where the log density or its gradient is not finite, they are -inf and 0.
        """
        rows = position.reshape(-1, position.shape[-1])
        found = self._counted(self._at(coordinates))(rows)
        return Cloud(rows, *found).reshape(*position.shape[:-1])

    def by_terms(self, weights: np.ndarray) -> Evaluate:
        """The model's own density, with a weight for each term."""
        return self._counted(self._plain.given(weights))

    def integrator(
        self,
        coordinates: Map,
        whitening: Whitening,
        path: list[np.ndarray] | None = None,
    ) -> Integrator:
        """On the host, ``path`` gets the positions of every leapfrog step."""
        move: Any
        if self._widths.is_on_the_host:
            at = self._at(coordinates)

            def differentiate(rows: np.ndarray, wants_values: bool) -> Any:
                if path is not None:
                    path.append(rows)
                return at(rows, wants_values)

            move = partial(hmc_move, differentiate, Mass(whitening))
        else:
            rank = whitening_rank(len(whitening.shift), math.inf)
            whole = self._compiled_for(coordinates).whole_moves
            kept, _ = whole.keep((padded(whitening, rank), 0))

            def move(num_steps: int, *rows: Any) -> Moved:
                return whole.map((kept, num_steps), [rows])[0]

        def counted(num_steps: int, cloud: Cloud, noise: MoveNoise) -> Moved:
            self.meter.add(num_steps * len(cloud.position))
            return move(num_steps, cloud, noise)

        return counted

    def _at(self, coordinates: Map) -> Differentiate:
        if is_same_map(coordinates, AS_WRITTEN):
            return self._of_the_model
        if not self._widths.is_on_the_host:
            return self._compiled_for(coordinates).gradients.given(())
        return lambda rows, wants_values: coordinates.evaluate(
            lambda x: self._of_the_model(x, wants_values),
            rows,
            self._plain.is_concurrent,
        )

    def _compiled_for(self, coordinates: Map) -> _OnDevices:
        for each in self._on_devices:
            if is_same_map(each.coordinates, coordinates):
                return each
        new = _OnDevices(self._target, self._widths, self.mesh, coordinates)
        self._on_devices.append(new)
        return new

    def _counted(self, differentiate: Differentiate) -> Evaluate:
        def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.meter.add(len(rows))
            return mark_failures(*differentiate(rows, True))

        return evaluate
