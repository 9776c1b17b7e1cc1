"""The last stage: all the checks, for a verdict."""

from dataclasses import replace

import numpy as np

from blackjax_asvgd._checks import (
    check_chains,
    check_drift,
    check_moves,
    check_optima,
    check_rounding,
    not_settled,
    verdict_on,
)
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.stages.other_modes import OtherModes
from blackjax_asvgd._recipe.stages.reference import ReferenceRun
from blackjax_asvgd._run import Run, Stage


class Judge(Stage[None]):
    name = "checks"

    def __init__(
        self, job: Job, reference: ReferenceRun, other_modes: OtherModes
    ) -> None:
        self._job, self._reference, self._other_modes = job, reference, other_modes

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        assert run.draws is not None
        found, features = self._reference.state(run), self._job.features
        columns, dtype = features.columns, self._job.target.centre.dtype
        if self._reference.is_conclusive(found):
            first = check_drift(
                columns, found.moments, features(run.draws), self._job.is_exact
            )
        else:
            ratios = np.maximum(found.memory, np.nan_to_num(found.drift, posinf=0))
            first = not_settled(columns, ratios, found.num_gradients)
        problems = [
            *first,
            *check_chains(columns, found.moments),
            *check_optima(columns, run.draws, self._other_modes.state(run).optima),
            *check_moves(columns, found.walkers, found.tally),
            *check_rounding(columns, found.cloud, dtype),
        ]
        return replace(run, verdict=verdict_on(problems, dtype))
