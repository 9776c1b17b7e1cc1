"""What all the stages of one call share."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._checks import diverged
from blackjax_asvgd._recipe.coordinates.base import Form, is_same_form
from blackjax_asvgd._recipe.coordinates.conditioned import Conditioned
from blackjax_asvgd._recipe.features import Features
from blackjax_asvgd._recipe.hmc.moves import Density, Moves
from blackjax_asvgd._recipe.hmc.step_size import ACCEPTANCE, is_divergent
from blackjax_asvgd._recipe.hmc.trajectory import Integrator, Moved, MoveNoise
from blackjax_asvgd._recipe.hmc.walk import Walk, walk
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.territories import Territory
from blackjax_asvgd._recipe.widths import Widths
from blackjax_asvgd._run import Cloud, Cost, Draws, Run, Settings, Target
from blackjax_asvgd._structure import Conditional


class CountedDensity:
    """A density as an ``Evaluate``, which counts what it costs."""

    def __init__(self, density: Density, home: Form) -> None:
        self._density, self._home, self.cost = density, home, Cost()

    def __call__(
        self, rows: np.ndarray, form: Form | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """At home, unless another form is given."""
        self.cost = self.cost.plus(Cost(len(rows), 1))
        cloud = self._density(rows, form or self._home)
        return cloud.logdensity, cloud.gradient


class Job(NamedTuple):
    target: Target
    settings: Settings
    widths: Widths
    coordinates: Conditioned
    moves: Moves
    centre: np.ndarray  # at home, where the search starts
    features: Features
    is_exact: bool  # whether the method's own moves are corrected by Metropolis
    seeks_modes: bool  # or else it samples one, and warns of any others
    territory: Territory | None = None  # of the mode at hand, if there are several

    def following(self, conditional: Conditional, centre: np.ndarray) -> "Job":
        """The job whose home is those coordinates."""
        coordinates = self.coordinates.following(conditional)
        moves = self.moves.following(conditional, centre)
        return self._replace(coordinates=coordinates, moves=moves, centre=centre)

    @property
    def density(self) -> Density:
        return self.moves.evaluate

    @property
    def home(self) -> Form:
        """The form in which the search works, and so that of hills and territories.

        It is the conditional one if there is any, or else the model as it is written.
        """
        return self.coordinates.home

    def counted_density(self) -> CountedDensity:
        """At home."""
        return CountedDensity(self.density, self.home)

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
            integrator = self.moves.integrator(walkers.form, walkers.whitening)
            return walk(rng, integrator, walkers, num_moves, None, is_strict)
        integrator = self._among_spikes(self.territory, walkers)
        log_share = partial(self.log_share, form=walkers.form)
        return walk(rng, integrator, walkers, num_moves, log_share, is_strict)

    def _among_spikes(self, territory: Territory, walkers: Walkers) -> Integrator:
        """A move that fails on another mode's spike says nothing about this mode.

        It is still rejected, but reports the usual rate. Smaller steps would only hit
        the spike more often.
        """
        path: list[np.ndarray] = []
        integrator = self.moves.integrator(walkers.form, walkers.whitening, path)

        def move(num_steps: int, cloud: Cloud, noise: MoveNoise) -> Moved:
            path[:] = [cloud.position]
            moved = integrator(num_steps, cloud, noise)
            if not (failed := is_divergent(moved.acceptance, moved.is_finite)).any():
                return moved
            z = self.convert(np.stack(path)[:, failed], walkers.form, self.home)
            is_near = np.delete(territory.among.is_near(z), territory.mode, axis=-1)
            failed[failed] = (is_near & ~is_near[0]).any(axis=(0, 2))
            return moved._replace(
                acceptance=np.where(failed, ACCEPTANCE, moved.acceptance)
            )

        return move

    def convert(self, z: np.ndarray, form: Form, new: Form) -> np.ndarray:
        if is_same_form(form, new):
            return z
        position, _ = self.coordinates.to_model(Draws(z, z[..., 0]), form)
        return self.coordinates.from_model(position, new)

    def to_home(self, position: np.ndarray) -> np.ndarray:
        return self.convert(position, self.coordinates.as_written, self.home)

    def to_model(self, z: np.ndarray) -> np.ndarray:
        """From home."""
        return self.convert(z, self.home, self.coordinates.as_written)

    def log_share(self, z: np.ndarray, form: Form) -> np.ndarray:
        """What the territory adds to the log density."""
        if self.territory is None:
            return np.zeros(z.shape[:-1])
        return self.territory.log_share(self.convert(z, form, self.home))

    def local_density(self, z: np.ndarray, form: Form) -> Cloud:
        """The model's log density, with the gradient of the mode at hand."""
        cloud = self.density(z, form)
        if self.territory is None:
            return cloud
        return cloud._replace(gradient=cloud.gradient + self.share_gradient(z, form))

    def share_gradient(self, z: np.ndarray, form: Form) -> Any:
        """What it adds to the gradient. That is known only at home."""
        if self.territory and is_same_form(form, self.home):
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
