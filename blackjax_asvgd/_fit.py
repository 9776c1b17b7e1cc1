"""One method on one problem, from checks to an ArviZ result."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd import _arviz, _memory
from blackjax_asvgd._engine import loop, verdict
from blackjax_asvgd._engine.executor import Batched
from blackjax_asvgd._engine.sampler import Sampler
from blackjax_asvgd._engine.state import Run
from blackjax_asvgd._engine.target import Settings
from blackjax_asvgd._options import Options
from blackjax_asvgd._problem import Problem


class Fit:
    """Building one checks the sizes and labels, and starts the compiling."""

    def __init__(self, problem: Problem, settings: Settings, options: Options) -> None:
        self._problem, self._settings, self._options = problem, settings, options
        self._labels = _arviz.Labels(
            problem.axis_names, options.get("dims") or {}, options.get("coords") or {}
        )
        shown = {**problem.target.outputs.shapes, **problem.observed}
        self._labels.check(
            {name: v.shape for name, v in shown.items() if name not in problem.unmasked}
        )
        _memory.check_fits(problem, settings)
        self.sampler = Sampler(problem.target, settings, options.get("mesh"))
        self._pointwise = None
        if (program := problem.pointwise) is not None:
            batch_size = min(settings.num_particles, program.block_size())
            self._pointwise = Batched(program, problem.target.centre, batch_size)

    def wait_for_compiler(self) -> None:
        self.sampler.wait_for_compiler()
        if self._pointwise is not None:
            self._pointwise.compiled.wait()

    def run(self) -> Run:
        options = self._options
        return loop.run_to_end(
            self.sampler, options.get("progress_bar", True), options.get("checkpoint")
        )

    def result(self, run: Run) -> _arviz.Result:
        problem, labels, position = self._problem, self._labels, run.cloud.position
        posterior = labels.dataset(_apply(self.sampler.outputs, position))
        posterior.attrs |= self._attributes(run)
        plain = _arviz.Labels({})
        lp = run.cloud.logdensity.astype(problem.target.centre.dtype)
        steps = {"iteration": np.arange(1, run.num_steps + 1)}
        groups = {
            "posterior": posterior,
            "sample_stats": plain.dataset({"lp": lp}),
            "observed_data": labels.dataset(problem.observed, (), problem.unmasked),
            "trace": replace(plain, coords=steps).dataset(
                run.trace, ("chain", "iteration")
            ),
        }
        # This can take long, so Ctrl-C skips it and keeps the rest.
        if self._pointwise is not None and run.stage == "done":
            with contextlib.suppress(KeyboardInterrupt):
                groups["log_likelihood"] = self._log_likelihood(
                    self._pointwise, position
                )
        if every := self._settings.record_every:
            paths = _apply(self.sampler.outputs, np.stack(run.paths, axis=1))
            steps = {"iteration": every * np.arange(len(run.paths))}
            groups["paths"] = replace(
                labels, coords={**labels.coords, **steps}
            ).dataset(
                {name: paths[name] for name in dict.fromkeys(problem.target.sites)},
                ("chain", "iteration", "draw"),
            )
        return _arviz.build(groups)

    def _log_likelihood(self, pointwise: Batched, position: np.ndarray) -> xr.Dataset:
        problem, values = self._problem, _apply(pointwise, position)
        for name, indices in problem.unmasked.items():
            values[name] = values[name].reshape(*position.shape[:2], -1)[..., indices]
        observed = {name: values[name] for name in problem.observed}
        return self._labels.dataset(observed, unmasked=problem.unmasked)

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


def _apply(batched: Batched, position: np.ndarray) -> dict[str, np.ndarray]:
    outputs = batched(position.reshape(-1, position.shape[-1]))
    return {
        name: value.reshape(position.shape[:-1] + value.shape[1:])
        for name, value in outputs.items()
    }
