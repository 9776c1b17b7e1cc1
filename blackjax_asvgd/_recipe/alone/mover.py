"""What a method needs in order to move a whole cloud alone."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._devices import Compiled
from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.clouds import whitening_of
from blackjax_asvgd._run import Cloud, Cost, Layout, Meter, Run, Settings, Target

Memory = TypeVar("Memory")


class Moving(NamedTuple, Generic[Memory]):
    """A cloud on its way."""

    cloud: Cloud
    whitening: Whitening
    memory: Memory  # the mover's own, such as momenta


class Step(NamedTuple, Generic[Memory]):
    moving: Moving[Memory]  # after the step
    cost: Cost
    stats: Mapping[str, Any]  # for the trace


class Mover(ABC, Generic[Memory]):
    """A method's steps, for every particle of every chain."""

    layout: Layout  # of its memory
    steps_per_round: int
    tolerance = 0.02  # in sds: a cloud that moves less in a round has arrived

    def __init__(
        self, target: Target, settings: Settings, mesh: Mesh | None, meter: Meter
    ) -> None:
        """The ``target`` has the density in the coordinates that the cloud moves in."""
        self.target, self.settings, self.mesh, self.meter = (
            target,
            settings,
            mesh,
            meter,
        )

    @cached_property
    def compiled(self) -> Compiled:
        began = time.perf_counter()
        (compiled := self._compile()).wait()
        self.meter.compile_seconds += time.perf_counter() - began
        return compiled

    @abstractmethod
    def _compile(self) -> Compiled:
        """One step of one chain."""

    @abstractmethod
    def at_rest(self, cloud: Cloud) -> Memory:
        """The memory before the first step."""

    @abstractmethod
    def steps(
        self, rng: np.random.Generator, moving: Moving[Memory], count: int
    ) -> Iterator[Step[Memory]]:
        """Take ``count`` steps, or fewer if it settles, and yield after each."""

    def has_settled(self, memory: Memory) -> bool:
        """By a rule of the method's own, if it has one."""
        return False

    def next_whitening(self, moving: Moving[Memory]) -> Moving[Memory]:
        """At the end of a round."""
        whitening = whitening_of(moving.cloud, self.target.centre.dtype)
        return moving._replace(whitening=whitening)

    def made_exact(self, run: Run, cloud: Cloud) -> tuple[Run, Cloud]:
        """The last cloud, with its true log densities and gradients."""
        return run, cloud
