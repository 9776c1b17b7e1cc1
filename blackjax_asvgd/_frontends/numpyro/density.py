"""A model as functions of one flat, unconstrained vector."""

from collections.abc import Collection
from copy import copy
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger

from blackjax_asvgd._basics import is_traced
from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.numpyro import enumeration, messages
from blackjax_asvgd._frontends.numpyro.arguments import Model
from blackjax_asvgd._frontends.numpyro.control_flow import reach_inside
from blackjax_asvgd._frontends.numpyro.messages import FullData, Site
from blackjax_asvgd._frontends.numpyro.sites import Sites
from blackjax_asvgd._frontends.start_values import no_finite_start
from blackjax_asvgd._frontends.vector import Vector

Batch = dict[str, Array] | None


class FlatModel(Vector):
    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        empty = {
            n: jnp.zeros(sites.shapes[n]) for n in sites.latent if 0 in sites.shapes[n]
        }
        self._model = _WithoutEntries(
            handlers.substitute(sites.model, data=sites.constants | empty), empty
        )
        self._filled = [name for name in sites.latent if name not in empty]
        self.spare_key = _SpareKey()
        is_free = {}
        for name, shape in sites.latent.items():
            is_blank = sites.placeholders(name, shape)
            is_free[name] = ~(is_blank[::-1] if name in sites.reversed else is_blank)
        super().__init__(is_free, sites.angles)

    def weighted(self, site: str, weights: Array) -> "FlatModel":
        """With a weight for each term of an observed site."""
        flat = copy(self)
        flat._model = _Weighted(self._model, site, weights)
        return flat

    def full_model(self, batch: Batch = None, key: Array | None = None) -> None:
        """Run it on all the data, or on the rows that ``batch`` gives a plate."""
        model = self._model
        if batch is not None:
            model = handlers.substitute(model, data=batch)
        with self.spare_key if key is None else handlers.seed(rng_seed=key):
            _BoundedData(FullData(model))()

    def logdensity(
        self, row: Any, batch: Batch = None, key: Array | None = None
    ) -> Array:
        model: Model = partial(self.full_model, batch, key)
        enum = bool(self.sites.discrete)
        if enum:
            model = enumeration.enumerated(model, self.sites)
        values = self.unravel(row)
        values = {name: values[name] for name in self._filled}
        with messages.without_support_warnings():
            energy = potential_energy(model, (), {}, values, enum=enum)
        return self.radial_logdensity(row) - energy

    def trace(self, row: Any, key: Array | None = None) -> dict[str, Site]:
        """Every site, in the constrained space. Discrete latents are prior draws."""
        if key is None and self.sites.discrete:
            key = jax.random.key(0)
        with handlers.trace() as trace:
            constrain_fn(self.full_model, (None, key), {}, self.unravel(row))
        return trace

    def explain_failure(self, row: np.ndarray) -> str:
        def faults(row: Array) -> dict[str, Array]:
            with messages.without_support_warnings():
                return {
                    name: ~jnp.isfinite(site["fn"].log_prob(site["value"]))
                    for name, site in self.trace(row).items()
                    if site["type"] == "sample"
                }

        program = Program(faults, row)
        found = jax.device_get(jax.jit(program.call)(program.data, row))
        for name, value in self.sites.observed.items():
            gaps = np.broadcast_to(~np.isfinite(value), self.sites.shapes[name])
            rows = gaps.any(
                axis=(*range(len(self.sites.batch_shapes[name]), gaps.ndim),)
            )
            if len(indices := np.argwhere(rows & found[name])):
                return (
                    f"The observed site {name!r} holds NaN or infinity, first at index "
                    f"{indices[0].tolist()}. Drop those rows, or mask them with "
                    "`numpyro.handlers.mask`."
                )
        return no_finite_start([name for name, bad in found.items() if bad.any()])


class _WithoutEntries(Messenger):
    """NumPyro cannot sum the log density or the Jacobian of an empty site."""

    def __init__(self, fn: Any, names: Collection[str]) -> None:
        self._names = names
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] in self._names:
            shape, real = jnp.shape(msg["value"]), dist.constraints.real
            msg["fn"] = dist.ImproperUniform(real, (), shape, validate_args=False)
            msg["kwargs"]["sample_shape"] = ()


class _Weighted(Messenger):
    """A term of weight 0 is also masked, since it need not be finite."""

    def __init__(self, fn: Any, site: str, weights: Array) -> None:
        self._site, self._weights = site, weights
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] == self._site:
            msg["fn"] = msg["fn"].mask(self._weights > 0)
            msg["scale"] = self._weights * (1 if msg["scale"] is None else msg["scale"])


class _BoundedData(Messenger):
    """NumPyro would compare NumPy data with a latent bound in NumPy, which fails."""

    def process_message(self, msg: Site) -> None:
        reach_inside(msg, _BoundedData)
        if msg["type"] == "sample" and isinstance(
            msg["value"], np.ndarray | np.generic
        ):
            bounds = jax.tree.leaves(msg["fn"].support)
            if any(map(is_traced, bounds)):
                msg["value"] = jnp.asarray(msg["value"])


class _SpareKey(Messenger):
    """Answer ``numpyro.prng_key()``, which neural network modules call.

    Nothing may depend on the answer, as ``random_sites`` makes sure.
    """

    was_used = False

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key" and msg["kwargs"]["rng_key"] is None:
            msg["kwargs"]["rng_key"], self.was_used = jax.random.key(0), True
