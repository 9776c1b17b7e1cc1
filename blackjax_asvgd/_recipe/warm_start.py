"""Beginning where a run of the same model on other data has ended."""

from dataclasses import replace

import numpy as np

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._fitting import fit_noise, refine
from blackjax_asvgd._recipe.clouds import rounded, whiten
from blackjax_asvgd._recipe.coordinates.base import as_draws
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.each_mode import EachMode
from blackjax_asvgd._recipe.modes.survey import Survey
from blackjax_asvgd._recipe.search.exploration import Exploration
from blackjax_asvgd._recipe.search.hills import Hill
from blackjax_asvgd._recipe.search.structure import FindStructure
from blackjax_asvgd._recipe.walkers.visit import Visit, gather
from blackjax_asvgd._run import Cloud, Contents, Draws, Method, Run, with_states

# How far the posterior has moved, in sds. Beyond the first, in the root mean square of
# the coordinates, the old tuning is no help. Within the second, in every white
# coordinate, the walkers need no warm-up.
_FAR, _NEAR = 1.0, 0.5


def warm_run(
    rng: np.random.Generator, job: Job, method: Method, saved: Contents
) -> Run:
    """With as much of the saved run as still serves."""
    witness = saved.origin.witness
    old = witness.take(evenly(len(witness.position), job.widths.walkers))
    run = Run()
    if not np.mean(_shifts(old, job.density(old.position)) ** 2) < _FAR**2:
        return run.report(warm_start="nothing")
    before = with_states(saved, method)
    is_like = saved.origin.identity.get("reparameterize") == job.settings.reparameterize
    if job.is_exact and is_like and before and _has_one_mode(before):
        return _with_walkers(rng, job, method, run, before)
    return replace(run, draws=saved.run.draws).report(warm_start="particles")


def _shifts(old: Cloud, new: Cloud) -> np.ndarray:
    """For each coordinate, the change in its gradient over that gradient's sd."""
    change = np.mean((new.gradient - old.gradient) ** 2, axis=0)
    variance = np.minimum(old.gradient.var(axis=0), new.gradient.var(axis=0))
    return np.sqrt(change / variance) if new.is_bounded() else change + np.inf


def _has_one_mode(run: Run) -> bool:
    """New data can merge modes or remove them, so several are searched for again."""
    survey: Survey | None = run.states.get(EachMode.name)
    return survey is not None and len(survey.visits) == len(survey.found.modes()) == 1


def _with_walkers(
    rng: np.random.Generator, job: Job, method: Method, run: Run, before: Run
) -> Run:
    """The run then begins at the search for further modes."""
    job, survey = FindStructure(job).job(before), before.states[EachMode.name]
    (visit,) = survey.visits
    walkers, count = (visit.sampled or visit).walkers, job.widths.walkers
    old = walkers.cloud.take(evenly(len(walkers.cloud.position), count))
    new = job.density(old.position, walkers.coordinates)
    if not new.is_bounded():
        return run.report(warm_start="nothing")
    whitening = rounded(walkers.whitening, job.target.centre.dtype)
    walkers = walkers._replace(cloud=new, whitening=whitening)
    shifts = _shifts(whiten(old, whitening), whiten(new, whitening))
    if visit.is_warm and shifts.max() < _NEAR:
        inherited = Visit(0, 1.0, walkers, windows=visit.windows, is_warm=True)
    else:  # they repeat their last window
        inherited = Visit(
            0, 1.0, walkers._replace(age=0), windows=max(visit.windows - 1, 0)
        )

    # A hill that was too faint to count may have grown.
    hills = [*survey.found.hills]
    hills = [hills.pop(visit.hill), *(hill for hill in hills if not hill.is_part)]
    noise = fit_noise(rng, len(job.centre))
    fits = [refine(job.evaluate, hill.gaussian, noise) for hill in hills]
    hills = [Hill(fit.gaussian, fit.elbo, fit.gaussian.shift) for fit in fits]

    survey = Survey(Exploration(hills, survey.found.max_steps), [], inherited)
    ends = as_draws(walkers.coordinates, walkers.cloud)
    draws = gather(Draws(*(array[:, None] for array in ends)), job.settings)
    return replace(
        run.report(warm_start="walkers"),
        draws=draws,
        paths=(draws.position,) if job.settings.record_every else (),
        stage=method.place_of(EachMode.name),
        states={
            FindStructure.name: before.states.get(FindStructure.name),
            EachMode.name: survey,
        },
    )
