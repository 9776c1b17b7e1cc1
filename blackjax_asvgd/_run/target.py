"""What the run loop is given of a model: a density on flat vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._devices import Program


class Minibatches(NamedTuple):
    """A cheap estimate of the density, from a subset of the data."""

    density: Program  # (position, batch) -> (log density, gradient)
    draw: Callable[[np.random.Generator], Any]  # a fresh batch


@dataclass(frozen=True)
class Target:
    centre: np.ndarray  # (d,), in the dtype to compute in: where the search starts
    sites: list[str]  # (d,): the site of each coordinate
    unbounded: np.ndarray  # (d,): False for logs, logits and their like
    density: Program  # position -> (log density, gradient)
    outputs: Program  # position -> {site: value}, as the user sees them
    explain_failure: Callable[[np.ndarray], str]  # why a position has no density
    precision_advice: str  # how to get float64, if the model is not in that
    minibatches: Minibatches | None = None
    given_points: np.ndarray | None = None  # (any, d): the user's start values
    given_cloud: np.ndarray | None = None  # (any, d): the user's first particles
    # From a position, to rows of where the components of its mixture priors lie.
    spikes: Callable[[np.ndarray], Sequence[np.ndarray]] = lambda _: ()
    angles: frozenset[str] = frozenset()  # sites that hold all cosines, then all sines
    # The log of what coordinates that are not the model's multiply its mass by.
    auxiliary_log_mass: float = 0.0
    # So many of the density's weights, the last ones, are for rows of data.
    num_rows: int = 0
