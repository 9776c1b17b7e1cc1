"""A model as functions of one flat, unconstrained vector."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger

from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.numpyro import enumeration, messages
from blackjax_asvgd._frontends.numpyro.arguments import Model
from blackjax_asvgd._frontends.numpyro.messages import FullData, Site
from blackjax_asvgd._frontends.numpyro.sites import Sites
from blackjax_asvgd._frontends.start_values import no_finite_start
from blackjax_asvgd._frontends.vector import Vector


class FlatModel(Vector):
    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        self._model = _FixedKey(handlers.substitute(sites.model, data=sites.constants))
        self.full_model = FullData(self._model)
        is_free = {
            n: ~sites.placeholders(n, shape) for n, shape in sites.latent.items()
        }
        super().__init__(is_free, sites.angles)

    def logdensity(self, row: Array, batch: dict[str, Array] | None = None) -> Array:
        """On all the data, or on the rows that ``batch`` gives for each plate."""
        model: Model = self.full_model
        if batch is not None:
            model = handlers.substitute(self._model, data=batch)
        enum = bool(self.sites.discrete)
        if enum:
            model = enumeration.enumerated(model, self.sites)
        with messages.without_support_warnings():
            energy = potential_energy(model, (), {}, self.unravel(row), enum=enum)
        return self.radial_logdensity(row) - energy

    def trace(self, row: Array) -> dict[str, Site]:
        """Every site, in the constrained space. Discrete latents are prior draws."""
        model = self.full_model
        if self.sites.discrete:
            model = handlers.seed(model, 0)
        with handlers.trace() as trace:
            constrain_fn(model, (), {}, self.unravel(row))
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
            rows = gaps.reshape(*self.sites.batch_shapes[name], -1).any(axis=-1)
            if len(indices := np.argwhere(rows & found[name])):
                return (
                    f"The observed site {name!r} holds NaN or infinity, first at index "
                    f"{indices[0].tolist()}. Drop those rows, or mask them with "
                    "`numpyro.handlers.mask`."
                )
        return no_finite_start([name for name, bad in found.items() if bad.any()])


class _FixedKey(Messenger):
    """Answer ``numpyro.prng_key()``, which neural network modules call."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)
