"""Exact cross-validation: refits with rows left out, for ArviZ to call."""

from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array

from blackjax_asvgd._api.earlier import is_ours
from blackjax_asvgd._api.options import read_settings
from blackjax_asvgd._devices import own_context
from blackjax_asvgd._frontends import open_model
from blackjax_asvgd._result import Result, groups_of


@own_context()
def refit_wrapper(
    rng_key: Array | int,
    idata: Result,
    model: Any = None,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    var_name: str | None = None,
    progress_bar: bool = True,
) -> Any:
    """ArviZ's ``SamplingWrapper``, for ``az.reloo`` and ``az.loo_kfold``.

    A refit leaves rows out by giving their terms a weight of 0, so nothing is compiled
    again. It starts from ``idata``, and gets the checks of :func:`sample`.

    Parameters
    ----------
    rng_key
        A JAX key or an integer. With the rows that it leaves out, it fixes a refit.
    idata
        A result of this package, with its latent sites and its ``log_likelihood``. One
        of another model or other data is refused.
    model, model_args, model_kwargs
        As they were for :func:`sample`.
    var_name
        The observed site whose rows are left out, if there are several.
    progress_bar
        Whether to show one for each refit, in a terminal or a notebook.

    Warns
    -----
    ConvergenceWarning
        From a refit that may be wrong. It names the rows.

    Examples
    --------
    >>> import numpy as np, numpyro, numpyro.distributions as dist
    >>> from blackjax_asvgd import sample
    >>> def model(y):
    ...     mean = numpyro.sample("mean", dist.Normal(0, 10))
    ...     numpyro.sample("y", dist.Normal(mean, 1), obs=y)
    >>> y = np.array([1.0, 2.0, 3.0, 10.0])
    >>> wrapper = refit_wrapper(1, sample(0, model, (y,)), model, (y,))
    >>> kept, _ = wrapper.sel_observations(3)
    >>> round(float(wrapper.sample(kept).posterior["mean"].mean()), 0)
    2.0
    """
    from blackjax_asvgd._api.wrapper import RefitWrapper  # which needs ArviZ

    settings, groups = read_settings(rng_key, {}), groups_of(idata)
    if not is_ours(groups) or "log_likelihood" not in groups:
        raise ValueError(
            "`refit_wrapper` needs a result of this package, with its groups "
            "`sample_stats` and `log_likelihood`. Make one by `sample(..., "
            "log_likelihood=True)`. A model with discrete states in a `scan` has none."
        )
    with open_model(model, model_args, model_kwargs) as reader:
        return RefitWrapper(idata, model, reader, settings, var_name, progress_bar)
