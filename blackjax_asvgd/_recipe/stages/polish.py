"""ASVGD alone takes the Monte Carlo noise out of means and variances."""

from dataclasses import replace

import numpy as np

from blackjax_asvgd._checks import Reference
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.common import Moving
from blackjax_asvgd._recipe.moves.flow import Flow, Momenta
from blackjax_asvgd._recipe.stages.reference import ReferenceRun
from blackjax_asvgd._recipe.stages.transport import Transport
from blackjax_asvgd._recipe.whitening import unwhiten, whiten
from blackjax_asvgd._run import Draws, Run, Stage

_STEPS, _CHECK_EVERY = 12, 3


class Polish(Stage[None]):
    """On some targets it adds a bias, so the best cloud along the way is kept."""

    name = "polish"

    def __init__(
        self,
        job: Job,
        transport: Transport[Momenta],
        reference: ReferenceRun,
        flow: Flow,
    ) -> None:
        self._job, self._transport, self._reference, self._flow = (
            job,
            transport,
            reference,
            flow,
        )

    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        found, features = self._reference.state(run), self._job.features
        num_steps = self._job.settings.num_steps
        count = _STEPS if num_steps is None else max(num_steps - run.num_steps, 0)
        reference = Reference(found.moments, features.columns, lenient=False)

        # The unpolished cloud was picked to fit the reference, noise and all.
        handicap = 2.0 / found.moments.num_clouds
        best, best_steps = found.cloud, 0
        least_misfit = reference.misfit(features(best)).max() + handicap
        sizes = self._transport.state(run).memory.step_size
        momenta = self._flow.at_rest(best)._replace(step_size=sizes)
        moving = Moving(run, whiten(best, found.whitening), found.whitening, momenta)
        for number, stepped in enumerate(self._flow.steps(rng, moving, count), 1):
            run = stepped.run
            if (count - number) % _CHECK_EVERY == 0:
                cloud = unwhiten(stepped.white, found.whitening)
                misfit = reference.misfit(features(cloud)).max()
                if misfit <= least_misfit:
                    best, best_steps, least_misfit = cloud, number, misfit
        run = replace(run, draws=Draws.of(best)).report(polish_steps=best_steps)
        return self.finish(run, None)
