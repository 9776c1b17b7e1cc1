"""The components of priors that are mixtures, as such or through a discrete site."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import constrain_fn

from blackjax_asvgd._frontends.numpyro import messages
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.families import unwrapped
from blackjax_asvgd._frontends.numpyro.messages import Site
from blackjax_asvgd._frontends.numpyro.supports import listed_support
from blackjax_asvgd._frontends.spikes import MAX_COMPONENTS


@messages.without_support_warnings()
def component_means(flat: FlatModel, row: Array) -> Array:
    """Row k is for the k-th value of each discrete site, and part of each mixture."""
    sites, counts = flat.sites, {1}
    rows: list[Array] = []

    def kth(count: int) -> int:
        counts.add(min(count, MAX_COMPONENTS))
        return len(rows) % count

    def choose(site: Site) -> Any:
        if site["type"] == "sample" and site["name"] in sites.discrete:
            values = listed_support(site)
            return jnp.broadcast_to(values[kth(len(values))], site["fn"].shape())
        return None

    def mean_of(site: Site) -> Array:
        inner = unwrapped(site["fn"])
        try:
            if hasattr(inner, "mixture_dim"):
                mean = jnp.take(
                    inner.component_mean, kth(inner.mixture_size), inner.mixture_dim
                )
            else:
                mean = inner.mean
        except NotImplementedError:
            mean = jnp.asarray(jnp.nan)
        mean = jnp.broadcast_to(mean, jnp.shape(site["value"]))
        return biject_to(site["fn"].support).inv(mean)

    model = handlers.substitute(flat.full_model, substitute_fn=choose)
    while len(rows) < max(counts):
        with handlers.trace() as trace:
            constrain_fn(model, (), {}, flat.unravel(row))
        means = {name: mean_of(trace[name]) for name in sites.latent}
        rows.append(flat.ravel(sites.by_iteration(means)))
    return jnp.stack(rows)
