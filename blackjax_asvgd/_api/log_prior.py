"""The log prior of a result's draws, for sensitivity analysis."""

from collections.abc import Mapping, Sequence
from typing import Any

from blackjax_asvgd._api.earlier import check_belongs, is_ours
from blackjax_asvgd._devices import Batched, own_context
from blackjax_asvgd._frontends import open_model
from blackjax_asvgd._result import (
    Result,
    build,
    groups_of,
    like_the_posterior,
    pooled_draws,
)


@own_context()
def add_log_prior(
    idata: Result,
    model: Any = None,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
) -> Result:
    """A copy of ``idata`` with the group ``log_prior``, which ``az.psense`` needs.

    It has the log density of each latent site given its parents, at the site's own
    values, and so without Jacobians. Factors and potentials are not in it.

    Parameters
    ----------
    idata
        A result with all the latent sites. One of another model or data is refused.
    model, model_args, model_kwargs
        As they were for :func:`sample`.

    Examples
    --------
    >>> import numpyro, numpyro.distributions as dist
    >>> from blackjax_asvgd import sample
    >>> def model():
    ...     numpyro.sample("share", dist.Uniform(0, 2))
    >>> idata = add_log_prior(sample(0, model, progress_bar=False), model)
    >>> round(float(idata.log_prior["share"].mean()), 2)
    -0.69
    """
    groups, draws = groups_of(idata), pooled_draws(idata)
    with open_model(model, model_args, model_kwargs) as reader:
        if is_ours(groups):
            density = Batched(reader.density, reader.centre, 1)
            check_belongs(
                groups["sample_stats"]["lp"],
                reader.positions_of(draws),
                lambda rows: density(rows)[0] - reader.flat.radial_logdensity(rows),
            )
        terms, axis_names = reader.log_prior(draws)
    log_prior = like_the_posterior(terms, axis_names, groups["posterior"])
    return build({**groups, "log_prior": log_prior}, idata)
