"""What all the stages of one call share."""

from dataclasses import replace
from typing import NamedTuple

from blackjax_asvgd._checks import diverged
from blackjax_asvgd._recipe.density import Density, Features
from blackjax_asvgd._run import Run, Settings, Target


class Job(NamedTuple):
    target: Target
    settings: Settings
    density: Density
    features: Features
    is_exact: bool  # whether the method's own moves are corrected by Metropolis

    def diverged(self, run: Run) -> Run:
        """End the run, whose draws are the last that were finite."""
        assert run.draws is not None
        may_overstep = self.settings.step_size is not None or not self.is_exact
        verdict = diverged(
            self.features.columns, self.settings.method, run, may_overstep
        )
        return replace(run, verdict=verdict)
