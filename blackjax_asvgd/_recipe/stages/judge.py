"""The last stage: all the checks, for a verdict."""

from dataclasses import replace

import numpy as np

from blackjax_asvgd._checks import (
    check_drift,
    check_edges,
    check_mixing,
    check_moves,
    check_optima,
    check_rounding,
    verdict_on,
)
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.stages.mixing import Mix
from blackjax_asvgd._recipe.stages.other_modes import OtherModes
from blackjax_asvgd._run import Run, Stage


class Judge(Stage[None]):
    name = "checks"

    def __init__(self, job: Job, mix: Mix, other_modes: OtherModes) -> None:
        self._job, self._mix, self._other_modes = job, mix, other_modes

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        job, mixed = self._job, self._mix.state(run)
        columns, dtype = job.features.columns, job.target.centre.dtype
        reference = mixed.reference
        walkers, mixing, num_walkers = mixed.walkers, mixed.mixing, job.widths.walkers
        assert run.draws is not None and mixing and reference

        problems = [*check_mixing(columns, mixing, num_walkers, run.cost.sequential)]
        if not problems:  # or else the history is no reference
            problems += check_drift(
                columns, reference.misfit(job.features(run.draws)), job.is_exact
            )
        problems += check_optima(
            columns, run.draws, self._other_modes.state(run).optima
        )
        obstacles = [
            *check_moves(columns, walkers.cloud, mixed.tally, walkers.is_at_its_limit())
        ]
        problems += obstacles or check_edges(columns, mixing)
        problems += check_rounding(
            columns, walkers.cloud.reshape(job.settings.num_chains, -1), dtype
        )
        run = run.report(
            num_walkers=num_walkers,
            ess_bulk=float(mixing.ess_bulk.min()),
            ess_tail=float(mixing.ess_tail.min()),
            r_hat=float(mixing.r_hat.max()),
            divergent_share=mixed.tally.divergent / mixed.tally.moves,
            reparameterized=job.coordinates.describe(walkers.form),
        )
        return replace(run, verdict=verdict_on(problems, dtype))
