"""What all the stages of one call share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from blackjax_asvgd._checks import diverged
from blackjax_asvgd._recipe.coordinates.base import Coordinates
from blackjax_asvgd._recipe.features import Features
from blackjax_asvgd._recipe.moves.hmc import Hmc
from blackjax_asvgd._recipe.moves.trajectory import Density
from blackjax_asvgd._recipe.widths import Widths
from blackjax_asvgd._run import Draws, Run, Settings, Target


class Job(NamedTuple):
    target: Target
    settings: Settings
    widths: Widths
    coordinates: Coordinates
    density: Density
    hmc: Hmc
    features: Features
    is_exact: bool  # whether the method's own moves are corrected by Metropolis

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
