"""What a front end makes of a model: a target, and all that presents its result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from blackjax_asvgd._devices import Program
from blackjax_asvgd._run import Target

# For each variable, in the order to show them: the name of each axis, if it has one.
AxisNames = dict[str, list[str | None]]
Forecast = Callable[[np.random.Generator, np.ndarray], dict[str, np.ndarray]]


@dataclass(frozen=True)
class Problem:
    target: Target
    axis_names: AxisNames
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    constants: dict[str, np.ndarray] = field(default_factory=dict)  # the other data
    # The model's own, under those that the user passes.
    dims: dict[str, Any] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    # For sites with masked entries: which were observed. `observed` has only those.
    unmasked: dict[str, np.ndarray] = field(default_factory=dict)
    # For latent sites with entries that mean nothing: which. The result has NaN there.
    blanks: dict[str, np.ndarray] = field(default_factory=dict)
    discrete: Program | None = None  # (position, key) -> {random site: a draw}
    # Likewise on the host, for rows of positions: sites that had no part in the fit.
    forecasts: Forecast | None = None
    # What the target's log density has on top of the model's, at rows of positions.
    auxiliary_logdensity: Callable[[np.ndarray], Any] = lambda _: 0.0
    pointwise: Program | None = None  # position -> {site: log-likelihoods}
    # Which of a site's axes those have, if not the first ones.
    pointwise_axes: dict[str, list[int]] = field(default_factory=dict)
    stored: frozenset[str] | None = None  # in the posterior, if not all variables are
    discrete_latents: list[str] = field(default_factory=list)
    improper: list[str] = field(default_factory=list)  # sites with such a prior
    notes: list[str] = field(default_factory=list)  # to warn the user of
    pointwise_notes: list[str] = field(default_factory=list)  # on why that is missing

    def without_data(self, target: Target) -> "Problem":
        """For a target that is not of all the data, which a result must not show."""
        return replace(
            self, target=target, pointwise=None, observed={}, unmasked={}, constants={}
        )

    def stores(self, name: str) -> bool:
        return self.stored is None or name in self.stored
