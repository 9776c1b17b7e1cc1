"""Taking up a saved run, whose walkers may now be asked for more."""

from dataclasses import replace

from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.judge import Judge
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.survey import Survey
from blackjax_asvgd._recipe.modes.weigh import Weigh
from blackjax_asvgd._recipe.walkers.sampling import ended
from blackjax_asvgd._run import Method, Run


def taken_up(job: Job, method: Method, run: Run) -> Run:
    """Back at the walkers, if they fall short. Otherwise it stays where it is."""
    if EachMode.name not in run.states:
        return run
    survey: Survey = run.states[EachMode.name]
    stage = method.place_of(EachMode.name)
    if run.stage > stage and survey.short_of(job.settings.min_ess) is not None:
        survey = survey._replace(keeps_draws=_has_final_draws(job, run, survey))
        if job.is_exact and not survey.keeps_draws:
            run = run.unpolished()
        states = {n: state for n, state in run.states.items() if n != Weigh.name}
        run = replace(
            run, states=states, stage=stage, round=survey.num_rounds, verdict=None
        )
    elif run.stage == method.place_of(Judge.name) and survey.has_missed_a_request():
        run = replace(run, verdict=None)  # whether that matters is up to this call
    if run.verdict is not None:
        return run
    # The features that the checks watch follow `var_names`, which may have changed.
    visits = [
        visit._replace(sampled=ended(job, visit.sampled))
        if visit.sampled and visit.is_over
        else visit
        for visit in survey.visits
    ]
    states = {**run.states, EachMode.name: survey._replace(visits=visits)}
    return replace(run, states=states)


def _has_final_draws(job: Job, run: Run, survey: Survey) -> bool:
    """Draws that were as good as independent would gain nothing from more history."""
    diagnostics = survey.sampled()[0].diagnostics
    assert diagnostics is not None
    return bool(
        job.is_exact
        and run.verdict is not None
        and run.verdict.label == "ok"
        and len(survey.visits) == 1
        and diagnostics.ess_bulk.min() >= job.settings.num_draws
    )
