"""From a NumPyro model to a problem for the run loop."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._engine.program import Program
from blackjax_asvgd._engine.target import (
    Minibatches,
    Target,
    differentiate,
    float64_hint,
)
from blackjax_asvgd._numpyro import enumeration
from blackjax_asvgd._numpyro.density import FlatModel
from blackjax_asvgd._numpyro.sites import Sites, first_that_traces, inspect
from blackjax_asvgd._numpyro.starts import read_starts
from blackjax_asvgd._problem import Problem

MAX_GROUP_BYTES = 2**30


class ModelReader:
    """Reads the sites and the density at once, and the rest when the size is known."""

    def __init__(self, model: Any, args: Any, kwargs: Any) -> None:
        self._sites: Sites = first_that_traces(inspect, model, args, kwargs)
        self._flat = FlatModel(self._sites)
        self._centre = np.zeros(len(self._flat.labels), jnp.result_type(float))
        self.density = differentiate(self._flat.logdensity, self._centre)

    def starts(
        self,
        rng: np.random.Generator,
        strategy: Callable[..., Any] | None,
        values: Mapping[str, Any] | None,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """``Target.given_points`` and ``Target.given_cloud``."""
        if strategy is None and values is None:
            return None, None
        rows, is_cloud = read_starts(rng, self._flat, strategy, values)
        return rows, rows if is_cloud else None

    def problem(self, num_draws: int, log_likelihood: bool | None) -> Problem:
        sites, flat, centre = self._sites, self._flat, self._centre
        self._notes = [
            f"{name!r} is a `numpyro.param`, so it stays fixed at its initial value. "
            "To infer it, give it a prior with `numpyro.sample`."
            for name in sites.params
        ]
        self._room = MAX_GROUP_BYTES // (num_draws * centre.itemsize)
        self._enumerated: dict[str, Any] = {}
        if sites.discrete:
            values = {
                name: np.zeros(sites.shapes[name], centre.dtype)
                for name in sites.latent
            }
            self._enumerated = enumeration.enumerated_shapes(
                flat.full_model, sites, values
            )

        shown = [*sites.latent, *self._deterministic_sites()]
        target = Target(
            centre=centre,
            sites=flat.labels,
            unbounded=np.array([name in sites.unbounded for name in flat.labels]),
            density=self.density,
            outputs=Program(lambda row: self._values(row, shown), centre),
            explain_failure=lambda row: (
                flat.explain_failure(row.astype(centre.dtype))
                + float64_hint(centre.dtype)
            ),
            minibatches=self._minibatches(),
        )
        problem = Problem(target, sites.axis_names, notes=self._notes)
        return replace(
            problem, pointwise=self._pointwise(log_likelihood), **self._observations()
        )

    def _values(self, row: Array, names: list[str]) -> dict[str, Array]:
        trace = self._flat.trace(row)
        return {name: jnp.asarray(trace[name]["value"]) for name in names}

    def _deterministic_sites(self) -> list[str]:
        sites, kept, room = self._sites, [], self._room
        for name in sorted(
            sites.deterministic, key=lambda n: math.prod(sites.shapes[n])
        ):
            size = math.prod(sites.shapes[name])
            if sites.discrete and self._enumerated.get(name) != sites.shapes[name]:
                reason = "it depends on a discrete site that is summed out"
            elif size > room:
                reason = "its draws would take the deterministic sites past 1 GiB"
            else:
                kept.append(name)
                room -= size
                continue
            self._notes.append(
                f"The deterministic site {name!r} is left out of the result, because "
                f"{reason}. Compute it from the draws that you need."
            )
        return kept

    def _minibatches(self) -> Minibatches | None:
        plates = self._sites.subsampled
        if plates and self._sites.has_subsampled_latent:
            self._notes.append(
                "A subsampled plate holds a latent site, so every step uses the full "
                "data. To use minibatches, keep only observed sites in that plate."
            )
        if not plates or self._sites.has_subsampled_latent:
            return None

        def draw(rng: np.random.Generator) -> dict[str, np.ndarray]:
            return {
                name: rng.choice(size, batch_size, replace=False).astype(np.int32)
                for name, (size, batch_size) in plates.items()
            }

        batch = draw(np.random.default_rng(0))
        return Minibatches(
            differentiate(self._flat.logdensity, self._centre, batch), draw
        )

    def _observations(self) -> dict[str, Any]:
        sites, observed, unmasked = self._sites, {}, {}
        for name, value in sites.observed.items():
            # A masked entry has a log density of exactly 0.
            kept = np.asarray(sites.masked_logprobs.get(name, 1.0)) != 0
            if kept.any():
                observed[name] = np.broadcast_to(value, sites.shapes[name])
                if not kept.all():
                    unmasked[name] = np.flatnonzero(kept)
                    event_shape = observed[name].shape[kept.ndim :]
                    observed[name] = observed[name].reshape(kept.size, *event_shape)[
                        unmasked[name]
                    ]
        return {"observed": observed, "unmasked": unmasked}

    def _pointwise(self, wanted: bool | None) -> Program | None:
        sites, flat = self._sites, self._flat
        size = sum(math.prod(sites.shapes[name]) for name in sites.observed)
        if wanted is False or not sites.observed:
            return None
        if wanted is None and size > self._room:
            self._notes.append(
                f"The pointwise log-likelihood of {size:,} observations would take "
                "over 1 GiB, so it is left out. Pass `log_likelihood=True` to compute "
                "it in batches, or `log_likelihood=False` to silence this."
            )
            return None
        if any(name.startswith("_PREV_") for name in self._enumerated):
            self._notes.append(
                "The pointwise log-likelihood is left out, because discrete sites are "
                "enumerated inside `scan`. Pass `log_likelihood=False` to silence this."
            )
            return None

        def pointwise(row: Array) -> dict[str, Array]:
            if sites.discrete:
                values = self._values(row, list(sites.latent))
                return enumeration.marginal_log_likelihood(
                    flat.full_model, sites, values, self._enumerated
                )
            trace = flat.trace(row)
            return {
                n: trace[n]["fn"].log_prob(trace[n]["value"]) for n in sites.observed
            }

        return Program(pointwise, self._centre)
