"""The state of the walkers."""

import math
from typing import NamedTuple

from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._recipe.coordinates.base import Map
from blackjax_asvgd._run import Cloud

MAX_LEAPFROG_STEPS = 64  # a posterior that needs more is out of the budget anyway
_NEAR_THE_LIMIT = 0.75  # of those
_MANY_NUMBERS = 2**23  # 64 MiB


class Walkers(NamedTuple):
    """Those of one chain are neighbours."""

    cloud: Cloud  # (walker, ...), in those coordinates, but not whitened
    coordinates: Map
    whitening: Whitening
    duration: float = math.pi / 2  # of a trajectory, on average
    leapfrog_size: float = 0.5
    age: int = 0  # moves since the whitening was set; the tuning fades with it
    largest_size: float = 1.0  # of a leapfrog step

    def steps_per_move(self) -> int:
        return min(math.ceil(self.duration / self.leapfrog_size), MAX_LEAPFROG_STEPS)

    def moves_in_memory(self) -> int:
        """How long a history may be before its size matters."""
        return _MANY_NUMBERS // self.cloud.position.size

    def has_halved_steps(self) -> bool:
        return self.largest_size < 1

    def can_halve_steps(self) -> bool:
        return 2 * self.steps_per_move() <= MAX_LEAPFROG_STEPS

    def is_at_its_limit(self) -> bool:
        """Whether the steps are about as small as a trajectory can afford."""
        return self.steps_per_move() >= _NEAR_THE_LIMIT * MAX_LEAPFROG_STEPS
