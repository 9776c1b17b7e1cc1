"""A model as functions of one flat, unconstrained vector."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger

from blackjax_asvgd._numpyro import enumeration
from blackjax_asvgd._numpyro.sites import (
    GENERIC_VALUE,
    FullData,
    Site,
    Sites,
)


class FlatModel:
    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        self._model = _FixedKey(handlers.substitute(sites.model, data=sites.constants))
        self.full_model = FullData(self._model)
        self._free = {name: _free_entries(sites, name) for name in sites.latent}
        self.labels = [name for name, free in self._free.items() for _ in free]

    def unravel(self, row: Array) -> dict[str, Array]:
        values, start = {}, 0
        for name, shape in self.sites.latent.items():
            free = self._free[name]
            part, start = row[start : start + len(free)], start + len(free)
            if len(free) < math.prod(shape):
                part = (
                    jnp.full(math.prod(shape), GENERIC_VALUE, row.dtype)
                    .at[free]
                    .set(part)
                )
            values[name] = part.reshape(shape)
        return values

    def ravel(self, values: dict[str, Array]) -> Array:
        parts = [jnp.ravel(values[name])[free] for name, free in self._free.items()]
        return jnp.concatenate(parts)

    def logdensity(self, row: Array, batch: dict[str, Array] | None = None) -> Array:
        """On all the data, or on the rows that ``batch`` gives for each plate."""
        model: Callable[[], Any] = self.full_model
        if batch is not None:
            model = handlers.substitute(self._model, data=batch)
        if self.sites.discrete:
            model = enumeration.enumerated(model, self.sites)
        enum = bool(self.sites.discrete)
        return -potential_energy(model, (), {}, self.unravel(row), enum=enum)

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
            return {
                name: ~jnp.isfinite(site["fn"].log_prob(site["value"])).all()
                for name, site in self.trace(row).items()
                if site["type"] == "sample"
            }

        names = [repr(name) for name, bad in jax.jit(faults)(row).items() if bad]
        culprit = "The gradient of the log density"
        if names:
            culprit = f"The log density of {', '.join(names)}"
        return (
            f"{culprit} is NaN or infinite at every start tried. Check the data and "
            "the predictors for NaN and for values outside a site's support, or pass "
            "`initial_values` at which the model is finite."
        )


class _FixedKey(Messenger):
    """Answer ``numpyro.prng_key()``, which neural network modules call."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)


def _free_entries(sites: Sites, name: str) -> np.ndarray:
    """The flat indices of a latent site's entries that matter.

    ``obs_mask`` makes a latent twin of the whole site. Its entries at the observed
    places have no density and no effect: sampling them would never settle.
    """
    shape = sites.latent[name]
    twin = name.removesuffix("_unobserved") + "_observed"
    if not name.endswith("_unobserved") or twin not in sites.masked_logprobs:
        return np.arange(math.prod(shape))
    missing = np.asarray(sites.masked_logprobs[twin]) == 0
    missing = missing.reshape(missing.shape + (1,) * (len(shape) - missing.ndim))
    return np.flatnonzero(np.broadcast_to(missing, shape))
