"""A user's start values, read in the constrained space."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_uniform

from blackjax_asvgd._basics import draw_keys, find_name, wrap_keys
from blackjax_asvgd._devices import Batched, Program
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.messages import Site

_NUM_POINTS = 16


def read_starts(
    rng: np.random.Generator,
    flat: FlatModel,
    strategy: Callable[..., Any] | None,
    values: Mapping[str, Any] | None,
) -> tuple[np.ndarray, bool]:
    """Unconstrained rows, and whether they are a whole cloud."""
    strategy = strategy or init_to_uniform
    if not callable(strategy) or not isinstance(values or {}, Mapping):
        raise TypeError(
            "`init_strategy` takes one of NumPyro's, such as `init_to_median`, and "
            "`initial_values` a dict from site names to values. Check which is which."
        )
    strategy = strategy if isinstance(strategy, partial) else strategy()
    values = {**strategy.keywords.get("values", {}), **(values or {})}
    values = {find_name(name, flat.sites.shapes): values[name] for name in values}
    clouds, count = _broadcast(flat, values)

    def unconstrain(key: Array, given: dict[str, Array]) -> Array:
        def choose(site: Site) -> Any:
            if site["type"] == "sample" and site["value"] is None:
                return given[site["name"]] if site["name"] in given else strategy(site)

        seeded = handlers.seed(flat.full_model, wrap_keys(key))
        trace = handlers.trace(
            handlers.substitute(seeded, substitute_fn=choose)
        ).get_trace()
        return flat.ravel({name: _inverse(trace[name]) for name in flat.sites.latent})

    keys = draw_keys(rng, count or _NUM_POINTS)
    first = jax.tree.map(lambda leaf: leaf[0], (keys, clouds))
    program = Program(lambda args: unconstrain(*args), first)
    rows = Batched(program, first, len(keys))((keys, clouds)).astype(float)

    failed = {flat.labels[i] for i in np.flatnonzero(~np.isfinite(rows).all(axis=0))}
    if outside := sorted(failed & set(values)):
        raise ValueError(
            f"The start value of {outside[0]!r} is not inside the site's support. Give "
            "it as the model sees it (a scale, not its log), and off the boundary."
        )
    # A prior may lack a mean, as Cauchy's does.
    return np.where(np.isfinite(rows), rows, 0), count is not None


def _inverse(site: Site) -> Array:
    support, value = site["fn"].support, site["value"]
    free = biject_to(support).inv(value)
    inside = jnp.asarray(support(value))
    event_axes = (1,) * (jnp.ndim(free) - inside.ndim)
    return jnp.where(inside.reshape(inside.shape + event_axes), free, jnp.nan)


def _broadcast(
    flat: FlatModel, values: dict[str, Any]
) -> tuple[dict[str, np.ndarray], int | None]:
    """Give every value a leading axis. Also return the cloud's size, if it is one."""
    sites, arrays, counts = flat.sites, {}, set()
    for name, value in values.items():
        if name in sites.deterministic or name in sites.discrete:
            continue  # so that an earlier result can be passed whole
        if name not in sites.latent:
            raise ValueError(
                f"There is a start value for {name!r}, which is not a latent site. Use "
                f"these names: {', '.join(sites.latent)}."
            )
        array, shape = np.asarray(value, jnp.result_type(float)), sites.shapes[name]
        if array.ndim > len(shape) and array.shape[array.ndim - len(shape) :] == shape:
            array = array.reshape(-1, *shape)
            counts.add(len(array))
        elif array.shape not in ((), shape):
            raise ValueError(
                f"The start value of {name!r} has shape {array.shape}. Give it the "
                f"site's shape {shape}, or that behind a particle axis."
            )
        arrays[name] = array
    if len(counts) > 1:
        raise ValueError(
            f"The leaves of `initial_values` differ in their particle count: "
            f"{sorted(counts)}. Give every site the same number of particles."
        )
    count = max(counts, default=None)
    return {
        name: np.broadcast_to(array, (count or _NUM_POINTS, *sites.shapes[name]))
        for name, array in arrays.items()
    }, count
