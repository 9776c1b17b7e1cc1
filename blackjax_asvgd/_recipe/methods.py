"""Every method, as its list of stages."""

from collections.abc import Callable
from typing import Any

from blackjax_asvgd._recipe.alone.mover import Mover
from blackjax_asvgd._recipe.alone.transport import Transport
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.judge import Judge
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.weigh import Weigh
from blackjax_asvgd._recipe.polish.stage import Polish
from blackjax_asvgd._recipe.search.start import Start
from blackjax_asvgd._recipe.search.structure import FindStructure
from blackjax_asvgd._recipe.walkers.goals import (
    ESS_FOR_A_CHECK,
    ESS_FOR_A_REVIEW,
    ESS_FOR_DRAWS,
)
from blackjax_asvgd._recipe.walkers.sampling import Sample
from blackjax_asvgd._run import Run, Stage

# Raise it when a stage's state changes its meaning.
REVISION = 10
_Stages = list[Stage[Any]]


def default_stages(job: Job, run: Run) -> _Stages:
    """HMC walkers find the posterior, and ASVGD polishes their draws."""
    structure = FindStructure(job)
    job = structure.job(run)
    start = Start(job, is_narrow=True)
    walkers = EachMode(job, Start, Sample(ESS_FOR_DRAWS, supplies_draws=True))
    return [structure, start, walkers, Weigh(job), Polish(job), Judge(job)]


def refit_stages(job: Job, run: Run) -> _Stages:
    """Without the polish, which would cost more than all the rest of a refit."""
    return [each for each in default_stages(job, run) if not isinstance(each, Polish)]


def lone_stages(
    job: Job, mover_for: Callable[[Job], Mover[Any]], is_big_data: bool, run: Run
) -> _Stages:
    """One method moves the whole cloud, and the walkers only check it.

    With minibatches, gradients on all the data are too dear for a map or a long check.
    """
    structure = FindStructure(job, is_wanted=not is_big_data)
    job = structure.job(run)
    start, ess = Start(job, is_narrow=False), 0 if is_big_data else ESS_FOR_A_CHECK
    moves = Transport(job, mover_for(job))
    return [structure, start, moves, *_checks(job, Transport, ess)]


def review_stages(job: Job, is_big_data: bool, run: Run) -> _Stages:
    """The draws of a run are only checked, in its conditional coordinates if any."""
    job = FindStructure(job).job(run)._replace(seeks_modes=False)
    start = Start(job, is_narrow=True, keeps_draws=True)
    return [start, *_checks(job, Start, 0 if is_big_data else ESS_FOR_A_REVIEW)]


def _checks(job: Job, source: type[Stage[Any]], ess: float) -> _Stages:
    walkers = EachMode(job, source, Sample(ess, supplies_draws=False))
    return [walkers, Weigh(job), Judge(job)]
