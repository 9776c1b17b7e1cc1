"""Every method, as its list of stages."""

from typing import Any

from jax.sharding import Mesh

from blackjax_asvgd._recipe.coordinates.base import Coordinates
from blackjax_asvgd._recipe.coordinates.centring import Centring
from blackjax_asvgd._recipe.coordinates.learned import Learned
from blackjax_asvgd._recipe.features import Features
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.visit import Visitor
from blackjax_asvgd._recipe.moves.baselines import BASELINES, Baseline
from blackjax_asvgd._recipe.moves.common import Mover
from blackjax_asvgd._recipe.moves.fine_flow import FineFlow
from blackjax_asvgd._recipe.moves.flow import Flow
from blackjax_asvgd._recipe.moves.hmc import Hmc
from blackjax_asvgd._recipe.moves.minibatch_flow import MinibatchFlow
from blackjax_asvgd._recipe.moves.trajectory import Density, Trajectories
from blackjax_asvgd._recipe.stages.judge import Judge
from blackjax_asvgd._recipe.stages.mixing import (
    ESS_FOR_A_CHECK,
    ESS_FOR_A_REVIEW,
    ESS_FOR_DRAWS,
)
from blackjax_asvgd._recipe.stages.polish import Polish
from blackjax_asvgd._recipe.stages.start import Start
from blackjax_asvgd._recipe.stages.survey import Survey
from blackjax_asvgd._recipe.stages.transport import Transport
from blackjax_asvgd._recipe.stages.weigh import Weigh
from blackjax_asvgd._recipe.widths import choose_widths
from blackjax_asvgd._run import Meter, Method, Run, Settings, Stage, Target

METHODS = ("asvgd", *BASELINES)
EXTERNAL = "external"  # the method of draws that the user made
# Raise it when a stage's state changes its meaning.
_REVISION = 3
_Stages = list[Stage[Any]]


def _default_stages(job: Job, flow: FineFlow) -> _Stages:
    """A few walkers mix, a cloud is gathered from their history, and ASVGD moves it."""
    start = Start(job, is_narrow=True)
    survey = Survey(job, start, start, Visitor(job, ESS_FOR_DRAWS, supplies_draws=True))
    weigh = Weigh(job, survey)
    return [start, survey, weigh, Polish(job, weigh, flow), Judge(job, survey, weigh)]


def _lone_stages(job: Job, mover: Mover[Any], ess: float) -> _Stages:
    """One method moves the whole cloud, and the walkers only check it."""
    start = Start(job, is_narrow=False)
    transport: Transport[Any] = Transport(job, start, mover)
    return [start, transport, *_checks(job, start, transport, ess)]


def _review_stages(job: Job, ess: float) -> _Stages:
    """The draws of a run are only checked."""
    job = job._replace(seeks_modes=False)
    start = Start(job, is_narrow=True, keeps_draws=True)
    return [start, *_checks(job, start, start, ess)]


def _checks(job: Job, start: Start, source: Stage[Any], ess: float) -> _Stages:
    survey = Survey(job, start, source, Visitor(job, ess, supplies_draws=False))
    weigh = Weigh(job, survey)
    return [survey, weigh, Judge(job, survey, weigh)]


def _coordinates(target: Target, settings: Settings) -> Coordinates:
    if settings.reparameterize and target.hierarchy is not None:
        return Centring(target, target.hierarchy, settings.num_particles)
    if settings.reparameterize and Learned.suits(target):
        return Learned(target)
    return Coordinates(target)


class Recipe:
    """Building one starts the compiling of all that it will need, in that order.

    ``method`` is what the settings ask for. ``review`` only judges a run's draws.
    """

    def __init__(self, target: Target, settings: Settings, mesh: Mesh | None) -> None:
        is_asvgd, meter = settings.method == "asvgd", Meter()
        uses_minibatches = is_asvgd and target.minibatches is not None
        is_default = is_asvgd and settings.refresh and not uses_minibatches
        widths = choose_widths(target.density, settings, mesh, uses_minibatches)
        coordinates = _coordinates(target, settings)
        trajectories = Trajectories(
            target, coordinates, widths.walkers // widths.lanes, mesh, meter
        )
        self.density: Density = trajectories.evaluate
        hmc = Hmc(trajectories, widths.lanes, meter)
        features = Features(target, settings.num_particles)
        self._job = job = Job(
            target,
            settings,
            widths,
            coordinates,
            self.density,
            hmc,
            features,
            is_exact=is_default,
            seeks_modes=is_default and target.given_points is None,
        )

        # With minibatches, gradients on all the data are dear.
        review = _review_stages(job, 0 if uses_minibatches else ESS_FOR_A_REVIEW)
        mover: FineFlow | Mover[Any] | None = None
        if settings.method == EXTERNAL:
            stages = review
        elif is_default:
            mover = FineFlow(settings.num_draws, len(target.centre))
            stages = _default_stages(job, mover)
        elif uses_minibatches:
            mover = MinibatchFlow(target, settings, mesh, meter, self.density)
            stages = _lone_stages(job, mover, 0)
        else:
            mover = (Flow if is_asvgd else Baseline)(target, settings, mesh, meter)
            stages = _lone_stages(job, mover, ESS_FOR_A_CHECK)
        self.method = Method(stages, _REVISION, meter)
        self.review = Method(review, _REVISION, meter)
        parts = filter(None, (trajectories, features, mover))
        self._compiled = [*coordinates.compiled, *(part.compiled for part in parts)]

    def has_walkers_of(self, run: Run) -> bool:
        """Whether it has as many as the run, which may be from other devices."""
        job, clouds = self._job, []
        if job.is_exact and Start.name in run.states:
            clouds.append(run.states[Start.name].cloud)
        if Survey.name in run.states:
            clouds += [visit.warming.cloud for visit in run.states[Survey.name].visits]
        return all(cloud.logdensity.size == job.widths.walkers for cloud in clouds)

    def wait_for_compiler(self) -> None:
        for compiled in self._compiled:
            compiled.wait()
