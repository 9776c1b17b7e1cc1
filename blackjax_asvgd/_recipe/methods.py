"""Every method, as its list of stages."""

import math
from typing import Any

from jax.sharding import Mesh

from blackjax_asvgd._recipe.density import Density, Features
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.moves.baselines import BASELINES, Baseline
from blackjax_asvgd._recipe.moves.common import Mover
from blackjax_asvgd._recipe.moves.flow import Flow
from blackjax_asvgd._recipe.moves.hmc import ExactMoves
from blackjax_asvgd._recipe.moves.minibatch_flow import MinibatchFlow
from blackjax_asvgd._recipe.search.paths import NUM_RUNS
from blackjax_asvgd._recipe.stages.judge import Judge
from blackjax_asvgd._recipe.stages.other_modes import OtherModes
from blackjax_asvgd._recipe.stages.polish import Polish
from blackjax_asvgd._recipe.stages.reference import ReferenceRun
from blackjax_asvgd._recipe.stages.start import Start
from blackjax_asvgd._recipe.stages.transport import RefreshedTransport, Transport
from blackjax_asvgd._run import Method, Settings, Stage, Target

METHODS = ("asvgd", *BASELINES)
# Raise it when a stage's state changes its meaning.
_REVISION = 1
# With minibatches, gradients on the full data are dear. These parts need them.
_RUNS_ON_BIG_DATA, _WALKERS_ON_BIG_DATA = 8, 32


class Recipe:
    """Building one starts the compiling of all that it will need.

    ``method`` is what the settings ask for. ``review`` only judges a run's draws.
    """

    def __init__(self, target: Target, settings: Settings, mesh: Mesh | None) -> None:
        is_asvgd = settings.method == "asvgd"
        uses_minibatches = is_asvgd and target.minibatches is not None
        refreshes = is_asvgd and settings.refresh and not uses_minibatches
        num_runs, num_walkers = NUM_RUNS, settings.num_particles
        if uses_minibatches:
            few = math.lcm(_WALKERS_ON_BIG_DATA, 1 if mesh is None else mesh.size)
            num_runs, num_walkers = _RUNS_ON_BIG_DATA, min(few, num_walkers)

        self.density = Density(target, num_runs)
        exact = ExactMoves(target, settings, num_walkers, mesh)
        mover: Mover[Any]
        if uses_minibatches:
            mover = MinibatchFlow(target, settings, mesh, self.density)
        else:
            mover = (Flow if is_asvgd else Baseline)(target, settings, mesh)
        features = Features(target, settings.num_particles)
        self._compiled = [
            part.compiled for part in (self.density, exact, mover, features)
        ]
        job = Job(target, settings, self.density, features, refreshes)
        start = Start(job, num_runs)

        def checks_of(
            source: Stage[Any], supplies_draws: bool = False
        ) -> tuple[ReferenceRun, OtherModes, Judge]:
            reference = ReferenceRun(
                job, source, exact, num_walkers, supplies_draws=supplies_draws
            )
            other_modes = OtherModes(job, start, reference, exact)
            return reference, other_modes, Judge(job, reference, other_modes)

        stages: list[Stage[Any]]
        if refreshes:
            assert isinstance(mover, Flow)
            refreshed = RefreshedTransport(job, start, mover, exact)
            reference, other_modes, judge = checks_of(refreshed, supplies_draws=True)
            polish = Polish(job, refreshed, reference, mover)
            stages = [start, refreshed, reference, other_modes, polish, judge]
        else:
            transport: Transport[Any] = Transport(job, start, mover)
            stages = [start, transport, *checks_of(transport)]
        self.method = Method(stages, _REVISION)
        self.review = Method([start, *checks_of(start)], _REVISION)

    def wait_for_compiler(self) -> None:
        for compiled in self._compiled:
            compiled.wait()
