"""A run as an ArviZ result. The draws are returned whatever else fails."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd._result.containers import DRAW_DIMS, Result, build
from blackjax_asvgd._result.groups import Groups
from blackjax_asvgd._result.labels import Labels
from blackjax_asvgd._run import Run, Settings, Verdict

_DISCRETE_STREAM = 2**31  # of random numbers, apart from those of the run


def assemble(
    make: Groups, run: Run, verdict: Verdict, settings: Settings, seconds: float
) -> tuple[Result, list[str]]:
    """The result, and notes on what it lacks."""
    assert run.draws is not None
    position, notes = run.draws.position, []

    @contextlib.contextmanager
    def optional(what: str) -> Iterator[None]:
        """The model's own code runs here. It may take long, so Ctrl-C skips it."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            notes.append(f"{what} is left out of the result, after {error!r}.")

    discrete, groups = {}, {}
    with optional("Each discrete site"):
        rng = np.random.default_rng([*settings.seed, _DISCRETE_STREAM])
        discrete = make.discrete_sites(rng, position)
    with optional("Every site but the latent ones, flat and unconstrained,"):
        groups["posterior"] = make.posterior(make.continuous_sites(position) | discrete)
    if not groups:
        groups["posterior"] = make.unconstrained(position)
    groups["posterior"].attrs |= _attributes(run, verdict, settings)
    groups["sample_stats"] = make.sample_stats(position, run.draws.logdensity)
    if run.modes is not None and run.modes.any():
        groups["sample_stats"]["mode"] = DRAW_DIMS, run.modes
    if run.diverging is not None:
        groups["sample_stats"]["diverging"] = DRAW_DIMS, run.diverging
    for name in ("posterior", "sample_stats"):  # PyMC has it in both
        groups[name].attrs["sampling_time"] = seconds
    groups["trace"] = _trace(run)
    with optional("The group `observed_data`"):
        groups["observed_data"] = make.observed_data()
    with optional("The group `constant_data`"):
        groups["constant_data"] = make.constant_data()
    if verdict.has_posterior:
        with optional("The group `log_likelihood`"):
            groups["log_likelihood"] = make.log_likelihood(position)
    if settings.record_every:
        with optional("The group `paths`"):
            groups["paths"] = make.paths(run.paths, settings.record_every)
    return build(groups), notes


def _trace(run: Run) -> xr.Dataset:
    steps = Labels({}, coords={"iteration": 1 + np.arange(run.num_steps)})
    return steps.dataset(run.trace, ("chain", "iteration"))


def _attributes(run: Run, verdict: Verdict, settings: Settings) -> dict[str, Any]:
    return {
        "method": settings.method,
        "verdict": verdict.label,
        "verdict_details": verdict.details,
        "num_steps": run.num_steps,
        "polish_steps": 0,
        "gradient_evaluations": run.cost.gradients,
        "sequential_gradient_evaluations": run.cost.sequential,
        "nonfinite_evaluations": run.cost.nonfinite,
        **{
            name: np.array(value) if isinstance(value, list) else value
            for name, value in run.attributes.items()
        },
    }
