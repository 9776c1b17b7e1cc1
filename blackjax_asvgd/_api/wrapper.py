"""What ArviZ calls for each refit. Importing this imports ArviZ."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from blackjax_asvgd._api.earlier import check_belongs
from blackjax_asvgd._api.fit import Fit
from blackjax_asvgd._api.rows import Rows, choose_site
from blackjax_asvgd._basics import load_arviz
from blackjax_asvgd._checks import ConvergenceWarning
from blackjax_asvgd._devices import own_context
from blackjax_asvgd._frontends import Reader
from blackjax_asvgd._recipe import HeldOut, plain_mean
from blackjax_asvgd._result import DRAW_DIMS, Result, build, groups_of, pooled_draws
from blackjax_asvgd._run import Run, Settings

_MAX_ERROR = 0.3  # nats: the standard error of a row's elpd, if about ten draws made it


class RefitWrapper(load_arviz().SamplingWrapper):  # type: ignore[misc]
    """What it hands from one method to the next are the flat indices of rows."""

    def __init__(
        self,
        idata: Result,
        model: Any,
        reader: Reader,
        settings: Settings,
        var_name: str | None,
        progress_bar: bool,
    ) -> None:
        groups, position = groups_of(idata), reader.positions_of(pooled_draws(idata))
        problem = reader.problem(settings.num_draws, True)
        site, stored = choose_site(problem, groups["log_likelihood"], var_name)
        self._rows = rows = Rows(problem, site, stored)
        density, terms = reader.by_rows(site, rows.shape)
        target = replace(problem.target, density=density, minibatches=None)
        problem = problem.without_data(replace(target, num_rows=rows.count))
        self._fit = fit = Fit(problem, settings, {})

        attrs, is_usable = groups["posterior"].attrs, np.isfinite(position).all(axis=1)
        is_simple = attrs.get("verdict") == "ok" and "num_modes" not in attrs
        self._refits = fit.refits(position[is_usable].astype(float), is_simple)
        self._held_out = HeldOut(self._refits, terms)
        self._is_x64, self._progress_bar = jax.enable_x64.value, progress_bar
        self._num_refits = 0

        def lp(x: np.ndarray) -> np.ndarray:
            return fit.density(x).logdensity - problem.auxiliary_logdensity(x)

        check_belongs(groups["sample_stats"]["lp"], position, lp)
        of_all = partial(self._held_out.terms, np.ones(rows.count), rows.all)
        check_belongs(stored, position, of_all)
        groups["log_likelihood"] = groups["log_likelihood"][[stored.name]]
        super().__init__(model, build(groups, idata))

    def check_implemented_methods(self, methods: Sequence[str]) -> list[str]:
        """ArviZ 0.23 would find out by calling them, with made-up arguments."""
        return []

    def sel_observations(self, idx: Any) -> tuple[np.ndarray, np.ndarray]:
        """The rows to keep, and those to leave out."""
        left_out = self._rows.select(idx)
        return np.setdiff1d(np.arange(self._rows.count), left_out), left_out

    def sample(self, modified_observed_data: np.ndarray) -> Result:
        """A result for those rows. Its group ``held_out`` is on the others."""
        weights = np.zeros(self._rows.count)
        weights[modified_observed_data] = 1
        (rows,) = np.nonzero(weights == 0)
        refit = partial(self._checked_run, self._rows.describe(rows))
        with own_context(), jax.enable_x64(self._is_x64), np.errstate(all="ignore"):
            run = refit(weights)
            terms, elpd, errors = self._held_out.measure(weights, run, refit)
            result = self._fit.result(run)
        if (is_rough := ~(errors < _MAX_ERROR)).any():
            _warn(
                f"The elpd of {self._rows.describe(rows[is_rough])} rests on a few "
                "draws of the refit, and is probably too low. The other rows say "
                "little about these, so leave fewer out, or allow for outliers."
            )
        held_out = xr.Dataset({"elpd": ("row", elpd), "elpd_se": ("row", errors)})
        held_out["log_likelihood"] = (*DRAW_DIMS, "row"), terms
        return build(groups_of(result) | {"held_out": held_out.assign_coords(row=rows)})

    def get_inference_data(self, fitted_model: Result) -> Result:
        return fitted_model

    def log_likelihood__i(
        self, excluded_obs: np.ndarray, idata__i: Result
    ) -> xr.DataArray:
        """ArviZ averages these. Those of a bridged row are shifted to its elpd."""
        held_out = groups_of(idata__i)["held_out"].sel(row=excluded_obs)
        terms = held_out["log_likelihood"]
        plain = [plain_mean(each).log for each in np.concatenate(terms.values).T]
        return terms + (held_out["elpd"] - plain).fillna(0)

    def _checked_run(self, rows: str, weights: np.ndarray) -> Run:
        self._num_refits += 1
        title = f"refit {self._num_refits}, "
        run = self._refits.run(weights, self._progress_bar, title)
        if run.verdict is None:
            raise KeyboardInterrupt
        if (label := run.verdict.label) != "ok":
            _warn(
                f"The refit without {rows} is {label}, so the elpd there may be wrong. "
                + run.verdict.details
            )
        return run


def _warn(text: str) -> None:
    warnings.warn(text, ConvergenceWarning, stacklevel=2)
