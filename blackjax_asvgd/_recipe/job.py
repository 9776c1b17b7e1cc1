"""What all the stages of one call share."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import Evaluate, evenly
from blackjax_asvgd._checks import diverged
from blackjax_asvgd._recipe.coordinates.base import Map, convert, is_same_map
from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN
from blackjax_asvgd._recipe.features import Features
from blackjax_asvgd._recipe.hmc.moves import Moves
from blackjax_asvgd._recipe.hmc.step_size import ACCEPTANCE, is_divergent
from blackjax_asvgd._recipe.hmc.trajectory import Integrator, Moved, MoveNoise
from blackjax_asvgd._recipe.hmc.walk import Walk, walk
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.territories import Territory
from blackjax_asvgd._recipe.widths import Widths
from blackjax_asvgd._run import Cloud, Draws, Meter, Run, Settings, Target
from blackjax_asvgd._structure import Conditional


class Job(NamedTuple):
    target: Target
    settings: Settings
    widths: Widths
    moves: Moves
    centre: np.ndarray  # at home, where the search starts
    features: Features
    is_exact: bool  # whether the method's own moves are corrected by Metropolis
    seeks_modes: bool  # or else it samples one, and warns of any others
    territory: Territory | None = None  # of the mode at hand, if there are several

    def following(self, conditional: Conditional, centre: np.ndarray) -> "Job":
        """The job whose home is those coordinates."""
        moves = self.moves.following(conditional, centre)
        return self._replace(moves=moves, centre=centre)

    def weighted(self, of_rows: np.ndarray) -> "Job":
        """The job whose rows of data have these weights."""
        density = self.target.density
        weights = density.bound[0].copy()
        weights[-len(of_rows) :] = of_rows
        target = replace(self.target, density=density.general.partial(weights))
        return self._replace(target=target, moves=self.moves.weighted(target))

    @property
    def conditional(self) -> Conditional | None:
        return self.moves.conditional

    @property
    def home(self) -> Map:
        """The map in which the search works, and so that of hills and territories."""
        return self.conditional or AS_WRITTEN

    def density(self, z: np.ndarray, coordinates: Map = AS_WRITTEN) -> Cloud:
        return self.moves.evaluate(z, coordinates)

    @property
    def evaluate(self) -> Evaluate:
        """At home."""
        return self.moves.through(self.home)

    @property
    def meter(self) -> Meter:
        return self.moves.meter

    def walk(
        self,
        rng: np.random.Generator,
        walkers: Walkers,
        num_moves: int,
        *,
        is_strict: bool = True,
    ) -> Walk:
        """Within the territory."""
        if self.territory is None:
            integrator = self.moves.integrator(walkers.coordinates, walkers.whitening)
            log_share = None
        else:
            integrator = self._among_spikes(self.territory, walkers)
            log_share = partial(self.log_share, coordinates=walkers.coordinates)
        return walk(
            rng, integrator, self.meter, walkers, num_moves, log_share, is_strict
        )

    def _among_spikes(self, territory: Territory, walkers: Walkers) -> Integrator:
        """A move that fails on another mode's spike says nothing about this mode.

        It is still rejected, but reports the usual rate. Smaller steps would only hit
        the spike more often.
        """
        path: list[np.ndarray] = []
        integrator = self.moves.integrator(walkers.coordinates, walkers.whitening, path)

        def move(num_steps: int, cloud: Cloud, noise: MoveNoise) -> Moved:
            path[:] = [cloud.position]
            moved = integrator(num_steps, cloud, noise)
            if not (failed := is_divergent(moved.acceptance, moved.is_finite)).any():
                return moved
            z = convert(np.stack(path)[:, failed], walkers.coordinates, self.home)
            is_near = np.delete(territory.among.is_near(z), territory.mode, axis=-1)
            failed[failed] = (is_near & ~is_near[0]).any(axis=(0, 2))
            return moved._replace(
                acceptance=np.where(failed, ACCEPTANCE, moved.acceptance)
            )

        return move

    def to_home(self, position: np.ndarray) -> np.ndarray:
        return self.home.from_model(position)

    def to_model(self, z: np.ndarray) -> np.ndarray:
        """From home."""
        return self.home.to_model(z)[0]

    def log_share(self, z: np.ndarray, coordinates: Map) -> np.ndarray:
        """What the territory adds to the log density."""
        if self.territory is None:
            return np.zeros(z.shape[:-1])
        return self.territory.log_share(convert(z, coordinates, self.home))

    def local_density(self, z: np.ndarray, coordinates: Map) -> Cloud:
        """The model's log density, with the gradient of the mode at hand."""
        position, logdensity, gradient = self.density(z, coordinates)
        return Cloud(
            position, logdensity, gradient + self.share_gradient(z, coordinates)
        )

    def evaluated(self, history: np.ndarray, count: int, coordinates: Map) -> Cloud:
        """That, at up to so many rows of the model's, taken evenly from a history."""
        rows = history.reshape(-1, history.shape[-1])
        some = rows[evenly(len(rows), min(count, len(rows)))]
        return self.local_density(coordinates.from_model(some), coordinates)

    def share_gradient(self, z: np.ndarray, coordinates: Map) -> Any:
        """What it adds to the gradient. That is known only at home."""
        if self.territory and is_same_map(coordinates, self.home):
            return self.territory.gradient(z)
        return 0.0

    def log_step(self, run: Run, draws: Draws, stats: Mapping[str, Any]) -> Run:
        """Count a step of the method, which led to ``draws``."""
        lp = draws.logdensity.mean(axis=1, dtype=float)
        spent = self.meter.cost.gradients
        run = run.log_step(len(lp), **stats, lp=lp, gradient_evaluations=spent)
        every = self.settings.record_every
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
