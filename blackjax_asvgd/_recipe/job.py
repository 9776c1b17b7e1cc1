"""What all the stages of one call share."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._checks import diverged
from blackjax_asvgd._recipe.coordinates.base import Coordinates, Form, is_same_form
from blackjax_asvgd._recipe.features import Features
from blackjax_asvgd._recipe.hmc.trajectory import Density
from blackjax_asvgd._recipe.hmc.walk import Hmc, Walk
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.territories import Territory
from blackjax_asvgd._recipe.widths import Widths
from blackjax_asvgd._run import Cloud, Cost, Draws, Run, Settings, Target


class CountedDensity:
    """The model's density as an ``Evaluate``, which counts what it costs."""

    def __init__(self, density: Density) -> None:
        self._density, self.cost = density, Cost()

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.cost, cloud = self.cost.plus(Cost(len(rows), 1)), self._density(rows)
        return cloud.logdensity, cloud.gradient


class Job(NamedTuple):
    target: Target
    settings: Settings
    widths: Widths
    coordinates: Coordinates
    density: Density
    hmc: Hmc
    features: Features
    is_exact: bool  # whether the method's own moves are corrected by Metropolis
    seeks_modes: bool  # or else it samples one, and warns of any others
    territory: Territory | None = None  # of the mode at hand, if there are several

    def counted_density(self) -> CountedDensity:
        return CountedDensity(self.density)

    def walk(
        self,
        rng: np.random.Generator,
        walkers: Walkers,
        num_moves: int,
        *,
        is_strict: bool = True,
    ) -> Walk:
        """Within the territory."""
        log_share = self.territory and partial(self.log_share, form=walkers.form)
        return self.hmc.walk(rng, walkers, num_moves, log_share, is_strict=is_strict)

    def to_model(self, z: np.ndarray, form: Form) -> np.ndarray:
        if is_same_form(form, self.coordinates.as_written):
            return z
        return self.coordinates.to_model(Draws(z, z[..., 0]), form).position

    def log_share(self, z: np.ndarray, form: Form) -> np.ndarray:
        """What the territory adds to the log density."""
        if self.territory is None:
            return np.zeros(z.shape[:-1])
        return self.territory.log_share(self.to_model(z, form))

    def local_density(self, z: np.ndarray, form: Form) -> Cloud:
        """The model's log density, with the gradient of the mode at hand."""
        cloud = self.density(z, form)
        if self.territory is None:
            return cloud
        return cloud._replace(gradient=cloud.gradient + self.share_gradient(z, form))

    def share_gradient(self, z: np.ndarray, form: Form) -> Any:
        """What it adds to the gradient. That is known only for the model as written."""
        if self.territory and is_same_form(form, self.coordinates.as_written):
            return self.territory.gradient(z)
        return 0.0

    def log_step(self, run: Run, draws: Draws, stats: Mapping[str, Any]) -> Run:
        """Count a step of the method, which led to ``draws``."""
        lp = draws.logdensity.mean(axis=1, dtype=float)
        run, every = run.log_step(len(lp), **stats, lp=lp), self.settings.record_every
        if every and run.num_steps % every == 0:
            return replace(run, paths=(*run.paths, draws.position))
        return run

    def diverged(self, run: Run) -> Run:
        """End the run, whose draws are the last that were finite."""
        assert run.draws is not None
        may_overstep = self.settings.step_size is not None or not self.is_exact
        verdict = diverged(
            self.features.columns, self.settings.method, run, may_overstep
        )
        return replace(run, verdict=verdict)
