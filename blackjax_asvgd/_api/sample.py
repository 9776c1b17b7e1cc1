"""The one call, for a model or a plain log density."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from jax import Array

from blackjax_asvgd._api.fit import Fit
from blackjax_asvgd._api.options import Options, read_settings
from blackjax_asvgd._api.warning import warn_of, warn_of_verdict
from blackjax_asvgd._devices import own_context
from blackjax_asvgd._frontends import Problem, open_model, read_logdensity
from blackjax_asvgd._result import Result
from blackjax_asvgd._run import Settings


@own_context()
def sample(
    rng_key: Array | int,
    model: Any = None,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    init_strategy: Callable[..., Any] | None = None,
    initial_values: Mapping[str, Any] | None = None,
    log_likelihood: bool | None = None,
    **options: Unpack[Options],
) -> Result:
    """Sample a NumPyro, PyMC or Bambi model's posterior, with no tuning.

    It finds a start, and a few walkers mix by exact HMC in coordinates that are fitted
    to the posterior. ASVGD then polishes a cloud that is gathered from their history.
    Several modes each get their share of the draws, unless start values pick one.
    Ctrl-C returns the particles so far, with the verdict "unfinished".

    Parameters
    ----------
    rng_key
        A JAX key or an integer. The same key gives the same result.
    model, model_args, model_kwargs
        A NumPyro model and its arguments, or a ``pymc.Model`` or ``bambi.Model``
        alone. Inside PyMC's ``with model:`` it may be left out. A ``plate`` with
        ``subsample_size`` gets a fresh batch at each step.
    init_strategy
        One of NumPyro's, such as ``init_to_median``. The search starts from its values.
    initial_values
        Constrained values for some or all latent sites. With a leading particle axis
        they are the first cloud; without, the search starts from them.
    log_likelihood
        Whether to store the pointwise log-likelihood. None stores up to 1 GiB.
    method : str, default "asvgd"
        Or "svgd", "mala", "nuts", "ula" or "uld", from the same start and scaling.
    num_particles : int, optional
        Particles, and so draws, in each chain: 512 if the gradient is cheap or there
        are 33 to 512 dimensions, and 256 otherwise.
    num_chains : int, default 4
        Each has the draws of its own walkers. They share the tuning and the polish.
    num_steps : int, optional
        Steps of the method, in place of the rule for when to stop.
    step_size : float, optional
        In white coordinates, in place of the automatic one.
    refresh : bool, default True
        False runs :func:`adaptive_asvgd`'s steps alone.
        Exact MCMC then only checks the result.
    reparameterize : bool, default True
        Whether to sample a hierarchy in coordinates that follow its scales. The result
        is always in the model's own terms. False samples the model as it is written.
    search_effort : float, default 1
        How many times wider and longer to search for modes, up to 1,000.
    relabel : bool, optional
        For modes that are mirror images, as a mixture's are. True gives all their draws
        to one of them, and False keeps them all. Without a choice, they get a warning.
    log_evidence : bool, default False
        Whether to store the log marginal likelihood and its standard error, as
        ``log_evidence`` and ``log_evidence_se`` in ``posterior.attrs``.
    min_ess : float, optional
        The effective sample size that the walkers must reach, in the bulk and the tails
        of every coordinate, up to a million. Their budget grows with it.
    friction, mass : float, default 1
        For "uld".
    record_every : int, optional
        Store the particles every so many steps, in the group ``paths``.
    mesh : jax.sharding.Mesh, optional
        Devices to shard each cloud over.
    checkpoint : path, optional
        A file to save to as the run goes, and to go on from if it exists. A finished
        run goes on too, if it is short of ``min_ess``.
    warm_start : path, optional
        The checkpoint of a run of this model on other data, to start from its walkers
        and their tuning. The file is only read.
    var_names : list of str, optional
        The variables to store. Other deterministic sites are not computed.
    progress_bar : bool, default True
        Whether to show one in a terminal or a notebook. A log or a pipe gets none.
    dims, coords : dict, optional
        As in ArviZ. Name all the axes of a site, or those that no plate names.

    Returns
    -------
    ``arviz.InferenceData`` on ArviZ 0.23, ``xarray.DataTree`` on 1.x. The verdict and
    the gradient counts are in ``posterior.attrs``.

    Warns
    -----
    ConvergenceWarning
        If the result may not be the posterior.

    Examples
    --------
    >>> import numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     mean = numpyro.sample("mean", dist.Normal(0, 1))
    ...     numpyro.sample("y", dist.Normal(mean, 1), obs=y)
    >>> idata = sample(0, model, (np.array([1.0, 2.0, 3.0]),), progress_bar=False)
    >>> round(float(idata.posterior["mean"].mean()), 1)
    1.5
    >>> idata.posterior.attrs["verdict"]
    'ok'
    """
    # Bad options are refused before the model is so much as traced.
    rng = np.random.default_rng(read_settings(rng_key, options).seed)
    with open_model(model, model_args, model_kwargs) as reader:
        points, cloud = reader.starts(rng, init_strategy, initial_values)
        settings = read_settings(rng_key, options, reader.density, cloud)
        var_names = options.get("var_names")
        problem = reader.problem(settings.num_draws, log_likelihood, var_names)
        target = replace(problem.target, given_points=points, given_cloud=cloud)
        return _fit_and_warn(replace(problem, target=target), settings, options)


@own_context()
def sample_logdensity(
    rng_key: Array | int,
    logdensity_fn: Callable[[Any], Array],
    initial_position: Any,
    *,
    initial_particles: Any = None,
    **options: Unpack[Options],
) -> Result:
    """As :func:`sample`, for a log density on unconstrained space.

    Parameters
    ----------
    rng_key
        A JAX key or an integer.
    logdensity_fn
        The log density of one position, up to a constant.
    initial_position
        One position: any pytree of floats. The search starts around it. Variables
        are named by their path in it, and a bare array is called "x".
    initial_particles
        The first cloud, in place of the one that the search finds: like
        ``initial_position``, with a leading particle axis.
    **options
        From ``method`` on, as for :func:`sample`.

    Examples
    --------
    >>> def logdensity(position):
    ...     return -0.5 * (position["a"] - 3) ** 2
    >>> idata = sample_logdensity(0, logdensity, {"a": 0.0}, progress_bar=False)
    >>> round(float(idata.posterior["a"].mean()), 1)
    3.0
    """
    problem = read_logdensity(
        logdensity_fn, initial_position, initial_particles, options.get("var_names")
    )
    target = problem.target
    settings = read_settings(rng_key, options, target.density, target.given_cloud)
    return _fit_and_warn(problem, settings, options)


def _fit_and_warn(problem: Problem, settings: Settings, options: Options) -> Result:
    fit = Fit(problem, settings, options)
    warn_of([*problem.notes, *problem.pointwise_notes], stacklevel=4)
    result = fit.result(fit.run())
    warn_of(fit.notes, stacklevel=4)
    attributes = result.posterior.attrs
    if "mode_note" in attributes and options.get("progress_bar", True):
        print(attributes["mode_note"], file=sys.stderr)
    if "mirror_images" in attributes and options.get("relabel") is None:
        note = (
            f"The posterior has mirror images in {attributes['mirror_images']}: modes "
            "that are the same but for signs or the order of components. The draws "
            "cover them all, so the means and sds of those sites say little. Pass "
            "`relabel=True` to give all the draws to one of them, or `relabel=False` "
            "to keep them all without this warning."
        )
        warn_of([note], stacklevel=4)
    warn_of_verdict(result, stacklevel=4)
    return result
