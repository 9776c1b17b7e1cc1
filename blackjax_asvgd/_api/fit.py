"""One method on one problem, from checks to an ArviZ result."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from blackjax_asvgd._api.memory import check_fits
from blackjax_asvgd._api.options import Options
from blackjax_asvgd._basics import load_arviz
from blackjax_asvgd._checks import UNCHECKED, interrupted
from blackjax_asvgd._frontends import Problem
from blackjax_asvgd._recipe import FindStructure, Found, Recipe
from blackjax_asvgd._result import Groups, Result, assemble, checked_labels
from blackjax_asvgd._run import (
    Checkpoint,
    Contents,
    Draws,
    Method,
    Run,
    Settings,
    read_warm_start,
    run_to_end,
)


class Fit:
    """Building one checks the sizes and labels, and starts the compiling."""

    def __init__(self, problem: Problem, settings: Settings, options: Options) -> None:
        target, mesh = problem.target, options.get("mesh")
        if settings.log_evidence and problem.improper:
            raise ValueError(
                f"`log_evidence=True` needs proper priors, but that of "
                f"{', '.join(map(repr, problem.improper))} is flat or not normalised "
                "(masked, scaled, or cut off by a transform), so the evidence would "
                "hold an arbitrary constant. Use a proper prior, or compare the models "
                "with `az.loo`."
            )
        labels = checked_labels(problem, options.get("dims"), options.get("coords"))
        self._checkpoint = None
        if (path := options.get("checkpoint")) is not None:
            defaults = [] if options.get("num_particles") else ["num_particles"]
            self._checkpoint = Checkpoint(path, target, settings, defaults, mesh)
            settings = self._checkpoint.settings
        self._earlier = None
        if (path := options.get("warm_start")) is not None:
            if target.given_points is not None:
                raise ValueError(
                    "`warm_start` and start values both say where to begin. Pass only "
                    "one of them."
                )
            self._earlier = read_warm_start(path, target, settings)
        check_fits(problem, settings)
        self._settings, self._progress_bar = settings, options.get("progress_bar", True)
        self._recipe = Recipe(target, settings, mesh)
        self._groups = Groups(problem, labels, settings.num_particles)
        self.density, self.structure = self._recipe.density, self._recipe.structure
        self.refits = self._recipe.refits
        self.meter = self._recipe.method.meter
        self.notes: list[str] = []  # on what the result lacks
        self._seconds = 0.0
        load_arviz()  # while XLA compiles

    def wait_for_compiler(self) -> None:
        self._recipe.wait_for_compiler()
        self._groups.wait_for_compiler()

    def run(self) -> Run:
        """A new run, or the saved one from where it stopped."""
        recipe, checkpoint = self._recipe, self._checkpoint
        if checkpoint is not None:
            checkpoint.attach(self.density)
        if checkpoint is None or checkpoint.saved is None:
            run = Run() if self._earlier is None else recipe.warmed(self._earlier)
            self._earlier = None  # it is large
        else:
            run = self._from_the_file(checkpoint.saved, checkpoint.is_vouched_for())
        return run if run.verdict else self._to_end(recipe.method, run, checkpoint)

    def _from_the_file(self, saved: Contents, is_vouched_for: bool) -> Run:
        """It has a verdict if there is nothing left to do."""
        run = saved.run
        if run.verdict is not None and not run.verdict.has_posterior:
            return run
        if is_vouched_for and (resumed := self._recipe.resumed(saved)) is not None:
            return resumed
        # Its states are of no use, but its particles are.
        if not saved.is_finished:
            return run
        reached: Any = [run.attributes.get(f"ess_{n}", 0) for n in ("bulk", "tail")]
        if is_vouched_for and self._settings.min_ess > min(reached):
            return run.unpolished()
        if is_vouched_for and run.verdict is not None:
            return run
        reviewed = self._to_end(self._recipe.review, replace(run, verdict=None), None)
        return replace(run, verdict=reviewed.verdict or interrupted(run.num_steps))

    def adopt(self, position: np.ndarray, check: bool, found: Found | None) -> Run:
        """The user's own chain x draw x d draws, as a finished run.

        The walkers of the check move in any coordinates that were ``found``.
        """
        cloud = self.density(position)
        if count := np.isinf(cloud.logdensity).sum():
            raise ValueError(
                f"The log density or its gradient is not finite at {count} of the "
                f"{cloud.logdensity.size} `particles`. Pass unconstrained values from "
                "a sampler that ran on this `logdensity_fn` and did not diverge."
            )
        states = {FindStructure.name: found}
        run = Run(Draws.of(cloud), cost=self.meter.cost, states=states)
        if not check:
            return replace(run, verdict=UNCHECKED)
        return self._to_end(self._recipe.review, run, None)

    def result(self, run: Run) -> Result:
        verdict = run.verdict or interrupted(run.num_steps)
        result, self.notes = assemble(
            self._groups, run, verdict, self._settings, self._seconds
        )
        return result

    def _to_end(self, method: Method, run: Run, checkpoint: Checkpoint | None) -> Run:
        seed, began = self._settings.seed, time.perf_counter()
        run = run_to_end(method, run, seed, self._progress_bar, checkpoint)
        self._seconds += time.perf_counter() - began
        return run
