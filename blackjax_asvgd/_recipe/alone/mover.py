"""What a method needs in order to move a whole cloud alone."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.clouds import whitening_of
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._run import Cloud

Memory = TypeVar("Memory")


class Moving(NamedTuple, Generic[Memory]):
    """A cloud on its way."""

    cloud: Cloud
    whitening: Whitening
    memory: Memory  # the mover's own, such as momenta


class Step(NamedTuple, Generic[Memory]):
    moving: Moving[Memory]  # after the step
    stats: Mapping[str, Any]  # for the trace


class Mover(ABC, Generic[Memory]):
    """A method's steps, for every particle of every chain."""

    steps_per_round: int
    tolerance = 0.02  # in sds: a cloud that moves less in a round has arrived

    def __init__(self, job: Job) -> None:
        """The cloud moves in the job's home coordinates."""
        self.job, self.settings = job, job.settings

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
        whitening = whitening_of(moving.cloud, self.job.target.centre.dtype)
        return moving._replace(whitening=whitening)

    def made_exact(self, cloud: Cloud) -> Cloud:
        """The last cloud, with its true log densities and gradients."""
        return cloud
