"""Where the components of mixture priors lie, for the search to look for spikes."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from jax import Array

from blackjax_asvgd._devices import Batched, Program

MAX_COMPONENTS = 8  # each costs the search up to 400 gradients for each mode


def as_spikes(
    locate: Callable[[Array], Array], example: np.ndarray
) -> Callable[[np.ndarray], Sequence[np.ndarray]]:
    """``Target.spikes``. ``locate`` gives a row for each component, in JAX.

    These are only hints, so a prior that cannot be read gives none.
    """
    try:
        program = Program(locate, example)
    except Exception:  # the model's own faults have shown in its density
        return lambda _: ()
    batched = cache(lambda: Batched(program, example, 1))  # on first use

    def spikes(point: np.ndarray) -> Sequence[np.ndarray]:
        (rows,) = batched()(point[None])
        return [*np.where((rows == rows[0]).all(axis=0), np.nan, rows)]

    return spikes
