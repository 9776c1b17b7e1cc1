"""A model as functions of one flat, unconstrained vector."""

import math
from typing import Any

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
from blackjax_asvgd._frontends.numpyro.sites import GENERIC_VALUE, Sites

# An unwrapped angle's density repeats for ever, so it has no posterior. It is sampled
# as the direction of a point in the plane, whose log radius is normal with this sd:
# wide enough for a soft ring, and narrow enough to keep away from the origin.
_LOG_RADIUS_SD = 0.25


class FlatModel:
    """The vector holds each latent site's free entries; for angles, all x and all y."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        self._model = _FixedKey(handlers.substitute(sites.model, data=sites.constants))
        self.full_model = FullData(self._model)
        self._free = {
            name: np.flatnonzero(~sites.placeholders(name, shape))
            for name, shape in sites.latent.items()
        }
        self.labels: list[str] = []
        self.spans = {}
        for name, free in self._free.items():
            size = len(free) * (2 if name in sites.angles else 1)
            self.spans[name] = slice(len(self.labels), len(self.labels) + size)
            self.labels += [name] * size

    def unravel(self, row: Array) -> dict[str, Array]:
        values = {}
        for name, shape in self.sites.latent.items():
            part, size = row[self.spans[name]], math.prod(shape)
            if name in self.sites.angles:
                x, y = jnp.split(part, 2)
                part = jnp.arctan2(y, x)
            if len(part) < size:
                filled = jnp.full(size, GENERIC_VALUE, row.dtype)
                part = filled.at[self._free[name]].set(part)
            values[name] = part.reshape(shape)
        return values

    def ravel(self, values: dict[str, Array]) -> Array:
        parts = []
        for name, free in self._free.items():
            part = jnp.ravel(values[name])[free]
            is_angle = name in self.sites.angles
            parts += [jnp.cos(part), jnp.sin(part)] if is_angle else [part]
        return jnp.concatenate(parts)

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

    def radial_logdensity(self, rows: Any) -> Any:
        """What the angles' radii add to the model's log density, in NumPy or in JAX."""
        xp, total = rows.__array_namespace__(), 0.0
        for name in sorted(self.sites.angles):
            x, y = xp.split(rows[..., self.spans[name]], 2, axis=-1)
            log_radius = xp.log(x**2 + y**2) / 2
            total -= xp.sum((log_radius / _LOG_RADIUS_SD) ** 2 / 2 + 2 * log_radius, -1)
        return total

    def radial_log_mass(self) -> float:
        """The log of the integral of that density over the radii."""
        count = sum(len(self._free[name]) for name in self.sites.angles)
        return count * math.log(math.sqrt(2 * math.pi) * _LOG_RADIUS_SD)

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
        names = [repr(name) for name, bad in found.items() if bad.any()]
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
