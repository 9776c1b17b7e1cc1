"""Sampling a model's location-scale sites at any centredness."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.families import loc_and_log_scale
from blackjax_asvgd._frontends.numpyro.messages import Site
from blackjax_asvgd._run import Hierarchy, Placed, uncentre


def read_hierarchy(flat: FlatModel, example: np.ndarray) -> Hierarchy | None:
    if not flat.sites.hierarchical:
        return None
    program = Program(lambda z, c: _place(flat, z, c), example, example)
    members = np.array([name in flat.sites.hierarchical for name in flat.labels])
    return Hierarchy(members, program) if program.is_reversible else None


def _place(flat: FlatModel, z: Array, centredness: Array) -> Placed:
    """Run the model from the top, since a site's parents may be non-centred too."""
    sites, values = flat.sites, flat.unravel(z)

    def choose(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, distribution = site["name"], site["fn"]
        if name in sites.discrete:  # any fixed value leaves the map one to one
            return jnp.zeros(distribution.shape(), int)
        step = site["infer"].get("_scan_current_index")
        index = ... if step is None else step
        value = values[name][index]
        if name in sites.hierarchical:
            c = centredness[flat.spans[name]].reshape(sites.latent[name])[index]
            loc, log_scale, _ = jnp.broadcast_arrays(
                *loc_and_log_scale(distribution), c
            )
            value = uncentre(value, c, loc, log_scale)
            # A site with a value has no use for its `args`, and `scan` stacks them.
            site["args"] = Placed(value, loc, log_scale), step
        return biject_to(distribution.support)(value)

    with (
        contextlib.suppress(_Enough),
        _StopAfter(sites.hierarchical[-1]),
        handlers.trace() as trace,
        handlers.substitute(substitute_fn=choose),
    ):
        flat.full_model()

    parts = []
    for name, span in flat.spans.items():
        zeros = jnp.zeros_like(z[span])
        placed, steps = Placed(z[span], zeros, zeros), None
        if name in sites.hierarchical:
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
