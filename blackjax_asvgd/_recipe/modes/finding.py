"""Finding the next mode that needs walkers."""

from typing import Any

import numpy as np

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._checks import MAX_DOUBTFUL, is_settled, min_ess
from blackjax_asvgd._fitting import repair
from blackjax_asvgd._recipe import budgets
from blackjax_asvgd._recipe.clouds import rounded
from blackjax_asvgd._recipe.coordinates.base import is_same_map
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.reach import joins, out_of_reach
from blackjax_asvgd._recipe.modes.survey import Survey
from blackjax_asvgd._recipe.search.exploration import Exploration
from blackjax_asvgd._recipe.search.hills import FAINT, Hill
from blackjax_asvgd._recipe.search.images import most_ascending, with_images
from blackjax_asvgd._recipe.search.rounds import explore
from blackjax_asvgd._recipe.search.start import Start
from blackjax_asvgd._recipe.walkers.visit import Visit
from blackjax_asvgd._run import Cloud, Run, Stage

_MAX_TRIALS = 8  # hills that walkers set out from at once


class FindModes:
    """Unless the job seeks modes, it hands on one, and only notes any others."""

    def __init__(self, job: Job, source: type[Stage[Any]]) -> None:
        """The first walkers are from the ``cloud`` in the state of ``source``."""
        self._job, self._source = job, source

    def first_survey(self, rng: np.random.Generator, run: Run) -> Survey:
        started = Start.state(run)
        found = Exploration(started.hills, started.num_steps)
        if not self._job.seeks_modes:
            hills = with_images(rng, self._job, found.hills)
            found = found._replace(hills=hills).marked([0], is_mode=True)
        return Survey(found, [])

    def advance(
        self, rng: np.random.Generator, run: Run, survey: Survey
    ) -> Survey | None:
        """Search on, begin a visit, or test doubtful hills. None if nothing is left."""
        job = self._job
        if job.seeks_modes and len(survey.found.modes()) > 1 and _has_strayed(survey):
            return survey._replace(visits=[], inherited=None)
        if not survey.visits or self._may_add_modes(run, survey):
            if job.seeks_modes and survey.found.wants_a_round(job):
                return survey._replace(found=explore(rng, job, survey.found))
            if survey.left_out():
                return self._begin_visit(rng, run, survey)
        return self._test_other_hills(rng, survey)

    def confirm(self, rng: np.random.Generator, survey: Survey) -> Survey:
        """The last hill is no mode if its walkers, now that they are warm, join one.

        It may have seemed apart only since the mode's walkers could not move there, as
        in a funnel's neck. If it has taught its own a map, they take the mode over.
        """
        *earlier, visit = survey.visits
        if not earlier or survey.found.hills[visit.hill].is_peak:
            return survey
        maps = visit.walkers.coordinates, earlier[0].walkers.coordinates
        takes_over = len(earlier) == 1 and not is_same_map(*maps)
        if not (takes_over or visit.share < MAX_DOUBTFUL):
            return survey
        if not joins(rng, self._job, survey.sampled(), visit.walkers):
            return survey
        if takes_over and visit.share >= FAINT:
            earlier = [Visit(earlier[0].hill, 1.0, visit.walkers)]
        found = survey.found.marked([visit.hill], is_mode=False, is_part=True)
        return survey._replace(found=found, visits=earlier)

    def _may_add_modes(self, run: Run, survey: Survey) -> bool:
        """Beside a mode that did not settle, hills that are no peaks mean little."""
        job, first = self._job, survey.visits[0]
        return (
            job.seeks_modes
            and (_has_settled(job, first) or survey.found.hills[first.hill].is_peak)
            and len(survey.visits) < survey.most_modes(job)
            and run.cost.gradients < job.settings.search_effort * budgets.ALL_MODES
        )

    def _begin_visit(
        self, rng: np.random.Generator, run: Run, survey: Survey
    ) -> Survey:
        (images,) = survey.found.images_of(survey.left_out()[0])
        hills = [survey.found.hills[n] for n in images]
        number = (
            images[most_ascending(self._job, hills)] if self._job.seeks_modes else 0
        )
        share = survey.found.share_of(number)
        survey = survey._replace(found=survey.found.marked([number], is_mode=True))
        job = survey.jobs(self._job, number)[-1]
        if number == 0 and job.territory is None:
            visit = survey.inherited or Visit(0, share, self._from_the_source(run))
        else:
            walkers = _walkers_around(rng, job, survey.found.hills[number])
            visit = Visit(number, share, walkers, has_a_territory=bool(job.territory))
        return survey._replace(visits=[*survey.visits, visit])

    def _from_the_source(self, run: Run) -> Walkers:
        job, (cloud, whitening, *_) = self._job, self._source.state(run)
        num_chains, num_particles = cloud.logdensity.shape
        picks = evenly(num_particles, job.widths.walkers // num_chains)
        cloud = cloud.take(np.s_[:, picks]).reshape(-1)
        return Walkers(cloud, job.home, whitening)

    def _test_other_hills(
        self, rng: np.random.Generator, survey: Survey
    ) -> Survey | None:
        """The best one that is out of the walkers' reach is a mode.

        Walkers that fail to mix reach nothing, so they cannot tell.
        """
        found = survey.found
        if not (_has_settled(self._job, survey.visits[0]) or _has_strayed(survey)):
            return None
        others = [n for n in found.relevant() if n not in found.modes()][:_MAX_TRIALS]
        if not others or survey.left_out():
            return None
        points = np.stack([found.hills[n].gaussian.shift for n in others])
        indices = out_of_reach(rng, self._job, survey.sampled(), points)
        apart = [others[index] for index in indices]
        found = found.marked([n for n in others if n not in apart], is_part=True)
        if apart:
            # Its images are as far from the walkers, so they need no test of their own.
            same = [n for n in apart if found.hills[n].mirrors(found.hills[apart[0]])]
            found = found.marked(same or apart[:1], is_mode=True)
            if found.counts_images(self._job):
                found = found._replace(quiet_runs=0)
        return survey._replace(found=found)


def _has_settled(job: Job, visit: Visit) -> bool:
    assert visit.sampled and visit.sampled.diagnostics
    needed = min_ess(job.widths.walkers, visit.share)
    return is_settled(visit.sampled.diagnostics, needed)


def _has_strayed(survey: Survey) -> bool:
    """Whether walkers that had no territory yet went into two modes."""
    if len(survey.visits) != 1 or survey.visits[0].has_a_territory:
        return False
    (sampled,) = survey.sampled()
    return bool(sampled.diagnostics and sampled.diagnostics.is_split.any())


def _walkers_around(rng: np.random.Generator, job: Job, hill: Hill) -> Walkers:
    """From the hill's Gaussian, but with none in another mode's territory."""
    noise = rng.normal(size=(job.widths.walkers, len(hill.summit)))
    position = hill.gaussian.to_position(noise)
    is_own = job.log_share(position, job.home) > np.log(0.5)
    position[~is_own] = position[0] = (
        hill.summit if hill.is_peak else hill.gaussian.shift
    )
    cloud = Cloud(*repair(job.evaluate, position)[:3])
    whitening = rounded(hill.gaussian, job.target.centre.dtype)
    return Walkers(cloud, job.home, whitening)
