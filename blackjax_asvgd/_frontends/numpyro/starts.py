"""A user's start values, read in the constrained space."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_uniform

from blackjax_asvgd._basics import find_name, wrap_keys
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.messages import Site
from blackjax_asvgd._frontends.start_values import start_rows


def read_starts(
    rng: np.random.Generator,
    flat: FlatModel,
    strategy: Callable[..., Any] | None,
    values: Mapping[str, Any] | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    sites, strategy = flat.sites, strategy or init_to_uniform
    if not callable(strategy) or not isinstance(values or {}, Mapping):
        raise TypeError(
            "`init_strategy` takes one of NumPyro's, such as `init_to_median`, and "
            "`initial_values` a dict from site names to values. Check which is which."
        )
    strategy = strategy if isinstance(strategy, partial) else strategy()
    values = {**strategy.keywords.get("values", {}), **(values or {})}
    values = {find_name(name, sites.shapes): values[name] for name in values}
    # So that an earlier result can be passed whole.
    derived = {*sites.deterministic, *sites.discrete}
    values = {name: values[name] for name in values if name not in derived}

    shapes = {name: sites.shapes[name] for name in sites.latent}
    to_a_row = partial(unconstrain, flat, strategy)
    return start_rows(rng, values, shapes, flat.labels, to_a_row)


def unconstrain(
    flat: FlatModel, strategy: Callable[..., Any], key: Array, given: dict[str, Array]
) -> Array:
    trace = trace_at(flat, strategy, key, given)
    free = {name: _inverse(trace[name]) for name in flat.sites.latent}
    return flat.ravel(flat.sites.by_iteration(free))


def trace_at(
    flat: FlatModel, strategy: Callable[..., Any], key: Array, given: dict[str, Array]
) -> dict[str, Site]:
    """The ``strategy`` fills the other sites in, or else their priors do."""
    given = flat.sites.by_iteration(given)

    def choose(site: Site) -> Any:
        if site["type"] == "sample" and site["value"] is None:
            return given[site["name"]] if site["name"] in given else strategy(site)

    seeded = partial(flat.full_model, key=wrap_keys(key))
    return handlers.trace(handlers.substitute(seeded, substitute_fn=choose)).get_trace()


def _inverse(site: Site) -> Array:
    support, value = site["fn"].support, site["value"]
    free = biject_to(support).inv(value)
    inside = jnp.asarray(support(value))
    event_axes = (1,) * (jnp.ndim(free) - inside.ndim)
    return jnp.where(inside.reshape(inside.shape + event_axes), free, jnp.nan)
