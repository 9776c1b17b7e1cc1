"""Reading a model or a log density as a target for any sampler."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax import Array

from blackjax_asvgd._api.target import USUAL_DRAWS, ModelTarget
from blackjax_asvgd._api.warning import warn_of
from blackjax_asvgd._basics import as_position, check_callable, naming_missing_internals
from blackjax_asvgd._devices import is_tracing, own_context
from blackjax_asvgd._frontends import (
    Positions,
    RowDensity,
    RowFunction,
    SitePositions,
    open_model,
    read_logdensity,
)


def from_model(
    model: Any,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
) -> ModelTarget:
    """Read a NumPyro, PyMC or Bambi model, for a BlackJAX sampler to work on.

    The model is read as :func:`sample` reads it, but keeps its own parameterisation,
    and a subsampled plate gets all its rows. Under ``jax.vmap`` or ``jax.jit`` a
    NumPyro model's arguments may be traced, to fit many data sets at once.

    Parameters
    ----------
    model, model_args, model_kwargs
        A NumPyro model and its arguments, or a ``pymc.Model`` or ``bambi.Model`` alone.

    Returns
    -------
    A target, with ``logdensity_fn``, ``initial_position``, ``constrain``,
    ``reparameterize`` and ``to_inference_data``.

    Examples
    --------
    >>> import numpyro, numpyro.distributions as dist
    >>> def model():
    ...     numpyro.sample("scale", dist.LogNormal(0, 1))
    >>> target = from_model(model)
    >>> print(target.initial_position["scale"])  # the log of the scale
    0.0
    >>> print(jax.grad(target.logdensity_fn)({"scale": 2.0})["scale"].round(3))
    -2.0
    """
    is_traced = is_tracing()
    context = naming_missing_internals() if is_traced else own_context()
    with context, open_model(model, model_args, model_kwargs) as reader:
        positions, dtype = SitePositions(reader.flat), reader.centre.dtype
        density, is_x64 = RowDensity(reader.density, dtype), jax.enable_x64.value
        start, problem = positions.start_from(reader.centre), None

        def values(row: Array) -> Any:
            with jax.enable_x64(is_x64):
                function = RowFunction(reader.site_values(), dtype)
            return function(row)

        if not is_traced:
            explain, advice = reader.flat.explain_failure, reader.precision_advice
            start = density.finite_start(start, lambda row: explain(row) + advice)
            # All of it now, since the user may go on to change the model's data.
            problem = reader.problem(USUAL_DRAWS, True)
            warn_of(problem.notes, stacklevel=2)
            values = RowFunction(problem.target.outputs, dtype)
    first = positions.unravel(start)
    return ModelTarget(positions, density.value, values, first, problem, is_x64)


def from_logdensity(
    logdensity_fn: Callable[[Any], Array], initial_position: Any
) -> ModelTarget:
    """What :func:`from_model` gives, for a plain log density on any pytree.

    Parameters
    ----------
    logdensity_fn, initial_position
        As for :func:`sample_logdensity`.

    Examples
    --------
    >>> def funnel(x):
    ...     effects = jax.scipy.stats.norm.logpdf(x["a"], 0, jax.numpy.exp(x["t"]))
    ...     return effects.sum() - x["t"] ** 2 / 2
    >>> target = from_logdensity(funnel, {"t": 0.0, "a": jax.numpy.zeros(5)})
    >>> target.reparameterize(0).reparameterized
    'a: standardised given t'
    """
    check_callable(logdensity_fn)
    first = as_position(initial_position, "initial_position")
    positions, is_x64 = Positions(first), jax.enable_x64.value
    unravel = positions.unravel
    if is_tracing():
        return ModelTarget(
            positions, lambda x: logdensity_fn(unravel(x)), unravel, first, None, is_x64
        )
    with own_context():
        problem = read_logdensity(logdensity_fn, first)
        target = problem.target
        density = RowDensity(target.density, target.centre.dtype)
        first = unravel(density.finite_start(target.centre, target.explain_failure))
    return ModelTarget(positions, density.value, unravel, first, problem, is_x64)
