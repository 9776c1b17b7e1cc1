"""One method on one problem, from checks to an ArviZ result."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd import _arviz, _memory
from blackjax_asvgd._engine import loop, verdict
from blackjax_asvgd._engine.sampler import Sampler
from blackjax_asvgd._engine.state import Run
from blackjax_asvgd._engine.target import Settings
from blackjax_asvgd._groups import Groups, checked_labels
from blackjax_asvgd._options import Options
from blackjax_asvgd._problem import Problem

# Rounds take the random streams from 0 up, and never get this far.
_DISCRETE_STREAM = 2**31


class Fit:
    """Building one checks the sizes and labels, and starts the compiling."""

    def __init__(self, problem: Problem, settings: Settings, options: Options) -> None:
        self._settings, self._options = settings, options
        self.notes: list[str] = []  # on what the result lacks
        labels = checked_labels(problem, options.get("dims"), options.get("coords"))
        _memory.check_fits(problem, settings)
        self.sampler = Sampler(problem.target, settings, options.get("mesh"))
        self._groups = Groups(problem, labels, settings.num_particles)

    def wait_for_compiler(self) -> None:
        self.sampler.wait_for_compiler()
        self._groups.wait_for_compiler()

    def run(self) -> Run:
        options = self._options
        return loop.run_to_end(
            self.sampler, options.get("progress_bar", True), options.get("checkpoint")
        )

    def result(self, run: Run) -> _arviz.Result:
        """The draws are returned whatever else fails, with a note in ``notes``."""
        make, position = self._groups, run.cloud.position
        groups = {"posterior": self._posterior(position)}
        groups["posterior"].attrs |= self._attributes(run)
        groups["sample_stats"] = make.sample_stats(position, run.cloud.logdensity)
        steps = _arviz.Labels({}, coords={"iteration": 1 + np.arange(run.num_steps)})
        groups["trace"] = steps.dataset(run.trace, ("chain", "iteration"))
        with self._optional("The group `observed_data`"):
            groups["observed_data"] = make.observed_data()
        if run.stage == "done":
            with self._optional("The group `log_likelihood`"):
                groups["log_likelihood"] = make.log_likelihood(position)
        if every := self._settings.record_every:
            with self._optional("The group `paths`"):
                groups["paths"] = make.paths(run.paths, every)
        return _arviz.build(groups)

    def _posterior(self, position: np.ndarray) -> xr.Dataset:
        sites = {}
        with self._optional("Each discrete site"):
            rng = np.random.default_rng([*self._settings.seed, _DISCRETE_STREAM])
            sites = self._groups.discrete_sites(rng, position)
        with self._optional("Every site but the latent ones, flat and unconstrained,"):
            return self._groups.posterior(
                self._groups.continuous_sites(position) | sites
            )
        return self._groups.unconstrained(position)

    @contextlib.contextmanager
    def _optional(self, what: str) -> Iterator[None]:
        """The model's own code runs here. It may take long, so Ctrl-C skips it."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            self.notes.append(f"{what} is left out of the result, after {error!r}.")

    def _attributes(self, run: Run) -> dict[str, Any]:
        """Strings and plain numbers only: netCDF stores nothing else."""
        with np.errstate(all="ignore"):
            problems = verdict.find_problems(self.sampler, run)
        labels = {"done": "doubtful" if problems else "ok", "diverged": "diverged"}
        return {
            "method": self._settings.method,
            "verdict": labels.get(run.stage, "unfinished"),
            "verdict_details": "\n".join(problems) or "All checks passed.",
            "num_steps": run.num_steps,
            "polish_steps": run.polish_steps,
            "gradient_evaluations": run.num_gradients,
            "sequential_gradient_evaluations": run.num_sequential,
            "nonfinite_evaluations": run.num_nonfinite,
        }
