"""Several samplers on one target, side by side."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jax import Array

from blackjax_asvgd._api.fit import Fit
from blackjax_asvgd._api.options import Options, read_settings
from blackjax_asvgd._api.warning import warn_of
from blackjax_asvgd._basics import find_name
from blackjax_asvgd._checks import Summary, discrepancy, worst_errors
from blackjax_asvgd._devices import own_context
from blackjax_asvgd._fitting import Whitening
from blackjax_asvgd._frontends import Problem, open_model, read_logdensity
from blackjax_asvgd._recipe import whiten, whitening_of
from blackjax_asvgd._result import Result, pooled_draws
from blackjax_asvgd._run import Cloud, Run

_RECORD_EVERY = 4  # steps, since each record is a copy of the cloud
_MAX_CURVE_POINTS = 20  # each takes N gradients and N^2 kernel values
_MAX_DISCREPANCY_DRAWS = 1024


@dataclass(frozen=True, repr=False)
class Report:
    """What :func:`compare` returns. It prints as a table.

    Attributes
    ----------
    results
        Each method's ArviZ result.
    convergence
        For each method, a DataFrame of ``ksd`` by ``step`` and
        ``gradient_evaluations``, for :func:`blackjax_asvgd.plots.plot_convergence`.
    """

    results: dict[str, Result]
    convergence: dict[str, pd.DataFrame]
    _table: pd.DataFrame

    def to_dataframe(self) -> pd.DataFrame:
        """The table, with one row for each method."""
        return self._table.copy()

    def __repr__(self) -> str:
        names = {
            "gradient_evaluations": "gradients",
            "sequential_gradient_evaluations": "sequential",
        }
        table = self._table.rename(columns=names).reset_index()
        lines = [table.to_string(index=False, float_format="{:.3g}".format)]
        for method, result in self.results.items():
            if result.posterior.attrs["verdict"] != "ok":
                lines.append(f"{method}: {result.posterior.attrs['verdict_details']}")
        return "\n\n".join(lines)


@own_context()
def compare(
    rng_key: Array | int,
    model: Any,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    methods: Sequence[str] = ("asvgd", "svgd", "mala", "nuts"),
    *,
    initial_position: Any = None,
    reference: Any = None,
    step_sizes: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Report:
    """Run several methods from the same start and scaling, and tabulate them.

    A method that diverges or fails its checks is a row that says so, not a warning.
    Ctrl-C returns the rows so far.

    Parameters
    ----------
    rng_key, model, model_args, model_kwargs
        As for :func:`sample`.
    methods
        Any of "asvgd", "svgd", "mala", "nuts", "ula" and "uld".
    initial_position
        If given, ``model`` is a plain log density, as for :func:`sample_logdensity`,
        and ``model_args`` and ``model_kwargs`` follow the position in its call.
    reference
        Trusted draws: an ArviZ result, or a dict of arrays with a draw axis first. The
        table then has the worst errors of a mean, an sd and a 5% or 95% quantile, in
        reference sds.
    step_sizes
        A step size for any of the methods, in place of the tuned one.
    **options
        For every method, as for :func:`sample`, but not ``method``, ``checkpoint`` or
        ``warm_start``.

    Examples
    --------
    >>> report = compare(
    ...     0, lambda x: -0.5 * x**2, methods=["asvgd", "mala"], initial_position=0.0,
    ...     progress_bar=False,
    ... )
    >>> report.to_dataframe()["verdict"].tolist()
    ['ok', 'ok']
    """
    per_method = _options_by_method(methods, step_sizes or {}, options)
    for chosen in per_method.values():
        read_settings(rng_key, chosen)
    tabulate = partial(_tabulate, rng_key, per_method, reference)
    var_names = options.get("var_names")
    if initial_position is not None:
        return tabulate(
            read_logdensity(
                lambda x: model(x, *model_args, **(model_kwargs or {})),
                initial_position,
                var_names=var_names,
            )
        )
    with open_model(model, model_args, model_kwargs) as reader:
        sizes = read_settings(rng_key, options, reader.density)
        return tabulate(reader.problem(sizes.num_draws, None, var_names))


def _tabulate(
    rng_key: Array | int,
    per_method: dict[str, Options],
    reference: Any,
    problem: Problem,
) -> Report:
    warn_of([*problem.notes, *problem.pointwise_notes], stacklevel=4)
    truth = None if reference is None else _read_reference(reference, problem)

    rows, results, curves, whitening = {}, {}, {}, None
    for method, chosen in per_method.items():
        settings = read_settings(rng_key, chosen, problem.target.density)
        every = max(_RECORD_EVERY, (settings.num_steps or 0) // 100)
        every = settings.record_every or every
        began = time.perf_counter()
        fit = Fit(problem, replace(settings, record_every=every), chosen)
        fit.wait_for_compiler()
        compiled = time.perf_counter()
        run = fit.run()
        finished = time.perf_counter()
        compiled += fit.meter.compile_seconds

        results[method] = fit.result(run)
        warn_of(fit.notes, stacklevel=4)
        assert run.draws is not None
        with np.errstate(all="ignore"):  # a diverging method's paths overflow
            # One set of coordinates for all rows.
            whitening = whitening or whitening_of(
                fit.density(run.draws.position), float
            )
            curves[method] = _curve(fit.density, run, whitening, every)
        attributes = results[method].posterior.attrs
        rows[method] = {
            "verdict": attributes["verdict"],
            "gradient_evaluations": run.cost.gradients,
            "sequential_gradient_evaluations": run.cost.sequential,
            "compile_seconds": compiled - began,
            "run_seconds": finished - compiled,
        }
        if run.verdict is None:  # interrupted
            break
        if run.verdict.has_posterior:
            rows[method]["ksd"] = curves[method]["ksd"].iloc[-1]
            if truth is not None:
                rows[method] |= _errors(pooled_draws(results[method]), truth)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    return Report(results, curves, table)


def _options_by_method(
    methods: Sequence[str], step_sizes: Mapping[str, float], options: Options
) -> dict[str, Options]:
    methods = [methods] if isinstance(methods, str) else list(methods)
    for name in options.keys() & {"method", "checkpoint", "warm_start"}:
        raise TypeError(
            f"`compare` runs several `methods`, so it has no `{name}`. Use `sample`."
        )
    if not methods or not step_sizes.keys() <= set(methods):
        raise ValueError(
            f"`methods` is {methods} and `step_sizes` is {step_sizes}. Name at least "
            "one method, and give step sizes only for those named."
        )
    shared = options.get("step_size")
    return {
        method: {
            **options,
            "method": method,
            "step_size": step_sizes.get(method, shared),
        }
        for method in methods
    }


def _errors(
    draws: dict[str, np.ndarray], reference: dict[str, np.ndarray]
) -> dict[str, float]:
    def columns(sites: dict[str, np.ndarray]) -> np.ndarray:
        arrays = [sites[find_name(name, sites)] for name in reference]
        return np.hstack([a.reshape(len(a), -1) for a in arrays], dtype=float)

    ours, truth = columns(draws), columns(reference)
    shown = ~np.isnan(ours).all(axis=0)
    worst = worst_errors(Summary.of(ours[:, shown]), Summary.of(truth[:, shown]))
    return {"mean_error": worst.mean, "sd_error": worst.sd, "tail_error": worst.tail}


def _curve(
    density: Callable[[np.ndarray], Cloud], run: Run, whitening: Whitening, every: int
) -> pd.DataFrame:
    """The discrepancy in white coordinates: at recorded steps, then of the result."""

    def measure(position: np.ndarray) -> float:
        rows = position[:, : _MAX_DISCREPANCY_DRAWS // len(position) or 1]
        white = whiten(density(np.concatenate(rows)), whitening)
        return discrepancy(white.position, white.gradient)

    picks = np.geomspace(1, len(run.paths), _MAX_CURVE_POINTS).astype(int) - 1
    rows = [
        (
            i * every,
            run.trace["gradient_evaluations"][0, i * every - 1],
            measure(run.paths[i]),
        )
        for i in np.unique(picks[picks > 0])
    ]
    assert run.draws is not None
    rows.append((run.num_steps, run.cost.gradients, measure(run.draws.position)))
    return pd.DataFrame(rows, columns=["step", "gradient_evaluations", "ksd"])


def _read_reference(reference: Any, problem: Problem) -> dict[str, np.ndarray]:
    if hasattr(reference, "posterior"):
        reference = pooled_draws(reference)
    elif not isinstance(reference, Mapping):
        reference = {"x": reference}
    shapes = {
        name: leaf.shape
        for name, leaf in problem.target.outputs.shapes.items()
        if problem.stores(name)
    }
    draws = {find_name(name, shapes): reference[name] for name in reference}
    draws = {n: np.asarray(draws[n], float) for n in shapes if n in draws}
    if not draws or any(
        array.ndim == 0 or array.shape[1:] != shapes[name]
        for name, array in draws.items()
    ):
        given = {name: np.shape(array) for name, array in reference.items()}
        raise ValueError(
            f"`reference` has the shapes {given}, but the sites are {shapes}. Give "
            "draws of at least one site, with one leading draw axis."
        )
    return draws
