"""Every method, as its list of stages."""

from typing import Any

from blackjax_asvgd._recipe.alone.mover import Mover
from blackjax_asvgd._recipe.alone.transport import Transport
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.judge import Judge
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.finding import FindModes
from blackjax_asvgd._recipe.modes.weigh import Weigh
from blackjax_asvgd._recipe.polish.stage import Polish
from blackjax_asvgd._recipe.search.start import Start
from blackjax_asvgd._recipe.search.structure import FindStructure
from blackjax_asvgd._recipe.walkers.sampling import ESS_FOR_DRAWS, Sample
from blackjax_asvgd._recipe.walkers.warm_up import WarmUp
from blackjax_asvgd._run import Run, Stage

# Raise it when a stage's state changes its meaning.
REVISION = 4
_Stages = list[Stage[Any]]


def default_stages(job: Job, run: Run) -> _Stages:
    """HMC walkers find the posterior, and ASVGD polishes their draws."""
    structure = FindStructure(job)
    job = structure.job(run)
    start = Start(job, is_narrow=True)
    each_mode = EachMode(
        job,
        FindModes(job, start, source=start),
        WarmUp(),
        Sample(ESS_FOR_DRAWS, supplies_draws=True),
    )
    weigh = Weigh(job, each_mode)
    polish = Polish(job, each_mode, weigh)
    judge = Judge(job, each_mode, weigh)
    return [structure, start, each_mode, weigh, polish, judge]


def lone_stages(job: Job, mover: Mover[Any], ess: float, _: Run) -> _Stages:
    """One method moves the whole cloud, and the walkers only check it."""
    start = Start(job, is_narrow=False)
    transport: Transport[Any] = Transport(job, start, mover)
    return [start, transport, *_checks(job, start, transport, ess)]


def review_stages(job: Job, ess: float, _: Run) -> _Stages:
    """The draws of a run are only checked."""
    job = job._replace(seeks_modes=False)
    start = Start(job, is_narrow=True, keeps_draws=True)
    return [start, *_checks(job, start, start, ess)]


def _checks(job: Job, start: Start, source: Stage[Any], ess: float) -> _Stages:
    sample = Sample(ess, supplies_draws=False)
    each_mode = EachMode(job, FindModes(job, start, source), WarmUp(), sample)
    weigh = Weigh(job, each_mode)
    return [each_mode, weigh, Judge(job, each_mode, weigh)]
