"""An observed site's rows, as ArviZ names them and as the model has them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from blackjax_asvgd._basics import find_name
from blackjax_asvgd._frontends import Problem
from blackjax_asvgd._result import DRAW_DIMS

_MAX_NAMED = 10  # so that a warning stays readable


def choose_site(
    problem: Problem, log_likelihood: xr.Dataset, var_name: str | None
) -> tuple[str, xr.DataArray]:
    """Its name in the model, and its stored terms."""
    names = [*map(str, log_likelihood.data_vars)]
    name = names[0] if var_name is None else find_name(var_name, names)
    if name not in names or (var_name is None and len(names) > 1):
        raise ValueError(
            f"`var_name` is {var_name!r}, and the log-likelihood has {names}. Name the "
            "one whose rows are to be left out."
        )
    site = find_name(name, problem.observed)
    if problem.pointwise is None or site not in problem.observed:
        raise ValueError(
            f"This result is from another model or other data: the model observes no "
            f"{name!r}. Pass the model and the arguments that it was fitted with."
        )
    return site, log_likelihood[name]


class Rows:
    """The model knows them by their flat indices. A result lacks the masked ones."""

    def __init__(self, problem: Problem, site: str, stored: xr.DataArray) -> None:
        assert problem.pointwise
        self.shape = problem.pointwise.shapes[site].shape
        self.count, self._site = math.prod(self.shape), site
        self.all = np.flatnonzero(problem.unmasked.get(site, np.ones(self.shape)))
        self._like = stored.isel(dict.fromkeys(DRAW_DIMS, 0), drop=True)

    def select(self, idx: Any) -> np.ndarray:
        """From places along the only axis, or from a label along each of several."""
        numbers = self._like.copy(data=self.all.reshape(self._like.shape))
        if isinstance(idx, Mapping):
            return numbers.sel(idx).values.ravel()
        if numbers.ndim > 1:
            raise ValueError(
                f"The rows of {self._site!r} have the dimensions {numbers.dims}. Only "
                "`reloo` can take those, and ArviZ 0.23's cannot. Stack them into one "
                "in the `log_likelihood`, and pass that result to `refit_wrapper`."
            )
        return numbers.values.ravel()[np.ravel(idx)]

    def describe(self, rows: np.ndarray) -> str:
        """By their labels."""
        if self._like.ndim == 0:
            return repr(self._site)
        places = np.searchsorted(self.all, rows[:_MAX_NAMED])
        labels = ", ".join(map(str, self._like.coords.to_index()[places]))
        rest = f" and {len(rows) - _MAX_NAMED} more" if len(rows) > _MAX_NAMED else ""
        return f"{self._site}[{labels}{rest}]"
