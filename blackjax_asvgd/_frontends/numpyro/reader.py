"""From a NumPyro model to a problem for the run loop."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import example_keys, float64_hint, wrap_keys
from blackjax_asvgd._devices import (
    Program,
    check_indices,
    differentiate,
    differentiate_by_rows,
    is_tracing,
    may_have_stray_index,
)
from blackjax_asvgd._frontends.numpyro import arguments, enumeration, messages
from blackjax_asvgd._frontends.numpyro.constants import constant_data
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.draws import log_prior, positions_of
from blackjax_asvgd._frontends.numpyro.mixtures import component_means
from blackjax_asvgd._frontends.numpyro.randomness import check_supports, random_sites
from blackjax_asvgd._frontends.numpyro.sites import inspect
from blackjax_asvgd._frontends.numpyro.starts import read_starts
from blackjax_asvgd._frontends.problem import AxisNames, Problem
from blackjax_asvgd._frontends.room import (
    keeps_pointwise,
    left_out,
    room_for_a_draw,
    sites_that_fit,
)
from blackjax_asvgd._frontends.spikes import as_spikes
from blackjax_asvgd._frontends.stored import stored_names
from blackjax_asvgd._frontends.vector import Shape, generic_point
from blackjax_asvgd._run import Minibatches, Target


class ModelReader:
    """A ``Reader``."""

    def __init__(self, model: Any, args: Any, kwargs: Any) -> None:
        arguments.read_model(self._read, model, args, kwargs)
        self._check_indices()
        self._notes: list[str] = []
        self._constants: dict[str, np.ndarray] = {}
        if not is_tracing():  # or else the data has no values, and there is no result
            self._notes += arguments.precision_notes((args, kwargs), self.density.data)
            observed = self._sites.observed.values()
            self._constants = constant_data(model, args, kwargs, observed)

    def _read(self, model: arguments.Model) -> None:
        self._sites = inspect(model)
        self.flat = FlatModel(self._sites)
        self.centre = np.zeros(len(self.flat.labels), jnp.result_type(float))
        self.precision_advice = float64_hint(self.centre.dtype)
        check_supports(self.flat, self.centre)
        self.density, self._plain = differentiate(self.flat.logdensity, self.centre)
        self._random = random_sites(self.flat, self.centre)

    def _check_indices(self) -> None:
        """The density's trace computes the deterministic sites, but drops them."""
        flat, point = self.flat, generic_point(self.centre)

        @messages.without_support_warnings()
        def everything(row: Array) -> Any:
            derived = messages.values_of(flat.trace(row), flat.sites.deterministic)
            return flat.logdensity(row), derived

        if may_have_stray_index(self._plain, point):
            check_indices(Program(everything, point), point)

    def starts(
        self,
        rng: np.random.Generator,
        strategy: Callable[..., Any] | None,
        values: Mapping[str, Any] | None,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        if strategy is None and values is None:
            return None, None
        return read_starts(rng, self.flat, strategy, values)

    def site_values(self, derived: Sequence[str] | None = None) -> Program:
        """The latent sites, and of the ``derived`` ones all that are not random."""
        flat, sites = self.flat, self._sites
        derived = sites.deterministic if derived is None else derived
        drawn = {*sites.discrete, *self._random}
        names = [*sites.latent, *(name for name in derived if name not in drawn)]
        return Program(lambda x: messages.values_of(flat.trace(x), names), self.centre)

    def problem(
        self, num_draws: int, log_likelihood: bool | None, var_names: Any = None
    ) -> Problem:
        sites, flat, centre = self._sites, self.flat, self.centre
        self._notes += [
            f"{name!r} is a `numpyro.param`, so it stays fixed at its initial value. "
            "To infer it, give it a prior with `numpyro.sample`."
            for name in sites.fixed_params
        ]
        room = room_for_a_draw(num_draws, centre.dtype)
        enumerated = enumeration.enumerated_shapes(flat.full_model, sites)
        discrete = [name for name in sites.discrete if name not in sites.scanned]
        stored = stored_names(
            var_names, [*sites.latent, *discrete, *sites.deterministic]
        )
        derived = self._derived_sites(room, stored)
        drawn = [n for n in derived if n in sites.discrete or n in self._random]
        target = Target(
            centre=centre,
            sites=flat.labels,
            unbounded=np.array([name in sites.unbounded for name in flat.labels]),
            density=self.density,
            outputs=self.site_values(derived),
            explain_failure=lambda row: flat.explain_failure(row.astype(centre.dtype)),
            precision_advice=self.precision_advice,
            minibatches=self._minibatches(),
            angles=flat.angles,
            auxiliary_log_mass=flat.radial_log_mass(),
        )
        if sites.discrete or sites.has_mixture:
            spikes = as_spikes(partial(component_means, flat), centre)
            target = replace(target, spikes=spikes)
        observed, unmasked = self._observations()
        pointwise_notes: list[str] = []
        blanks = {
            n: sites.placeholders(n, sites.shapes[n]) for n in [*sites.latent, *derived]
        }
        return Problem(
            target,
            sites.axis_names,
            observed=observed,
            constants=self._constants,
            unmasked=unmasked,
            blanks={name: blank for name, blank in blanks.items() if blank.any()},
            pointwise=self._pointwise(
                log_likelihood, room, enumerated, pointwise_notes
            ),
            discrete=self._discrete(drawn),
            auxiliary_logdensity=flat.radial_logdensity,
            stored=stored,
            discrete_latents=discrete,
            improper=sites.improper,
            notes=self._notes,
            pointwise_notes=pointwise_notes,
        )

    def positions_of(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return positions_of(self.flat, draws)

    def log_prior(
        self, draws: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], AxisNames]:
        return log_prior(self.flat, draws), {}

    def by_rows(self, site: str, shape: Shape) -> tuple[Program, Program]:
        flat, ones = self.flat, np.ones(math.prod(shape), self.centre.dtype)
        enumerated = enumeration.enumerated_shapes(flat.full_model, self._sites)

        def logdensity(row: Array, weights: Array) -> Array:
            return flat.weighted(site, weights.reshape(shape)).logdensity(row)

        def terms(weights: Array, row: Array) -> Array:
            kept = {site: weights.reshape(shape) > 0}
            return self._log_likelihood(enumerated, kept, row)[site].ravel()

        density = differentiate_by_rows(logdensity, self.centre, len(ones))
        return density, Program(terms, ones, self.centre)

    def _derived_sites(self, room: int, stored: frozenset[str] | None) -> list[str]:
        """The deterministic and discrete sites that fit in ``room`` numbers a draw."""
        sites = self._sites
        names = [*sites.discrete, *sites.deterministic]
        if stored is None:
            reason = "it does not hold numbers"
            self._notes += [left_out(name, reason) for name in sites.not_numbers]
        else:
            names = [name for name in names if name in stored]
        sizes = {name: math.prod(sites.shapes[name]) for name in names}
        return sites_that_fit(sizes, room, self._notes)

    def _discrete(self, names: list[str]) -> Program | None:
        if not names:
            return None
        sites, flat = self._sites, self.flat

        def draw(row_and_key: tuple[Array, Array]) -> dict[str, Array]:
            row, words = row_and_key
            trace = flat.trace(row, wrap_keys(words))
            if sites.discrete:
                latents = messages.values_of(trace, sites.latent)
                model = partial(
                    flat.full_model, key=jax.random.fold_in(wrap_keys(words), 1)
                )
                trace = enumeration.draw_discrete(words, model, sites, latents)
            values = messages.values_of(trace, names)
            return {name: values[name].reshape(sites.shapes[name]) for name in names}

        try:
            return Program(draw, (self.centre, example_keys()))
        except Exception as error:  # funsor fails in many ways, and the rest is sound
            # That it cannot draw the states of a `scan` is a known limit.
            if unexpected := [name for name in names if name not in sites.scanned]:
                self._notes.append(
                    f"The sites {unexpected} are left out of the result, because "
                    f"NumPyro's `infer_discrete` failed with {error!r}. Discrete sites "
                    "are still summed out, so the other sites are right."
                )
            return None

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
            differentiate(self.flat.logdensity, self.centre, batch).density, draw
        )

    def _observations(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """``Problem.observed`` and ``Problem.unmasked``."""
        sites, observed, unmasked = self._sites, {}, {}
        for name, value in sites.observed.items():
            value = np.broadcast_to(value, sites.shapes[name])
            mask = sites.masks.get(name, np.ones((), bool))
            if mask.all():
                observed[name] = value
            elif mask.any():
                observed[name], unmasked[name] = value[mask], mask
        return observed, unmasked

    def _pointwise(
        self,
        wanted: bool | None,
        room: int,
        enumerated: dict[str, Shape],
        notes: list[str],
    ) -> Program | None:
        sites = self._sites
        size = sum(math.prod(sites.shapes[name]) for name in sites.observed)
        if not sites.observed or not keeps_pointwise(wanted, size, room, notes):
            return None
        if any(name.startswith("_PREV_") for name in enumerated):
            notes.append(
                "The pointwise log-likelihood is left out, because discrete sites are "
                "enumerated inside `scan`. Pass `log_likelihood=False` to silence this."
            )
            return None
        return Program(partial(self._log_likelihood, enumerated, {}), self.centre)

    @messages.without_support_warnings()
    def _log_likelihood(
        self, enumerated: dict[str, Shape], kept: dict[str, Array], row: Array
    ) -> dict[str, Array]:
        sites, trace = self._sites, self.flat.trace(row)
        if sites.discrete:
            values = messages.values_of(trace, [*sites.latent])
            return enumeration.marginal_log_likelihood(
                self.flat.full_model, sites, values, enumerated, kept
            )
        terms = {n: trace[n]["fn"].log_prob(trace[n]["value"]) for n in sites.observed}
        return {n: jnp.broadcast_to(terms[n], sites.batch_shapes[n]) for n in terms}
