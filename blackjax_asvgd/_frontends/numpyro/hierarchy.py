"""Sampling a model's location-scale sites at any centredness."""

import contextlib
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from blackjax_asvgd._frontends.hierarchy import readable_hierarchy
from blackjax_asvgd._frontends.numpyro.control_flow import scan_step
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.families import loc_and_log_scale
from blackjax_asvgd._frontends.numpyro.messages import Site
from blackjax_asvgd._frontends.numpyro.supports import listed_support
from blackjax_asvgd._run import Hierarchy, Placed, uncentre


def read_hierarchy(flat: FlatModel, example: np.ndarray) -> Hierarchy | None:
    return readable_hierarchy(
        partial(_place, flat), flat.sites.hierarchical, flat, example
    )


def _place(flat: FlatModel, names: list[str], z: Array, centredness: Array) -> Placed:
    """Run the model from the top, since a site's parents may be non-centred too."""
    sites, values = flat.sites, flat.unravel(z)

    def choose(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, distribution = site["name"], site["fn"]
        if name in sites.discrete:  # any fixed value leaves the map one to one
            return jnp.broadcast_to(listed_support(site)[0], distribution.shape())
        step = scan_step(site)
        index = ... if step is None else step
        value = values[name][index]
        if name in names:
            c = centredness[flat.spans[name]].reshape(sites.latent[name])[index]
            loc, log_scale = (
                jnp.broadcast_to(part, c.shape)
                for part in loc_and_log_scale(distribution)
            )
            value = uncentre(value, c, loc, log_scale)
            # A site with a value has no use for its `args`, and `scan` stacks them.
            site["args"] = Placed(value, loc, log_scale), step
        return biject_to(distribution.support)(value)

    with (
        contextlib.suppress(_Enough),
        _StopAfter(names[-1]),
        handlers.trace() as trace,
        handlers.substitute(substitute_fn=choose),
    ):
        flat.full_model()

    parts = []
    for name, span in flat.spans.items():
        zeros = jnp.zeros_like(z[span])
        placed, steps = Placed(z[span], zeros, zeros), None
        if name in names:
            placed, steps = trace[name]["args"]
        # A reversed scan stacks its steps backwards.
        parts.append([(a if steps is None else a[steps]).ravel() for a in placed])
    return Placed.joined(parts, z.dtype)


class _Enough(Exception):
    """The rest of the model, which is most of its work, is not needed."""


class _StopAfter(Messenger):
    def __init__(self, name: str) -> None:
        self._name, self._is_over = name, False
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if self._is_over:
            raise _Enough

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        self._is_over = msg.get("name") == self._name
