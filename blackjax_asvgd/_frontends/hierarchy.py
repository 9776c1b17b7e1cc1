"""Centring is our own idea, so a site that it cannot read is sampled as written."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array

from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.vector import Vector
from blackjax_asvgd._run import Hierarchy, Placed


def readable_hierarchy(
    place: Callable[[list[str], Array, Array], Placed],
    names: list[str],
    vector: Vector,
    example: np.ndarray,
) -> Hierarchy | None:
    """``place(names, z, centredness)`` centres those sites."""

    def traced(names: list[str]) -> Program | None:
        try:
            program = Program(partial(place, names), example, example)
        except Exception:  # the model's own faults have shown in its density
            return None
        return program if program.is_reversible else None

    program = traced(names) if names else None
    if program is None and len(names) > 1:
        names = [name for name in names if traced([name])]
        program = traced(names) if names else None
    return Hierarchy(np.isin(vector.labels, names), program) if program else None
