"""Forward simulation from a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from blackjax_asvgd._basics import draw_keys, find_name, wrap_keys
from blackjax_asvgd._devices import Batched, Program, check_indices
from blackjax_asvgd._frontends.numpyro import arguments, messages
from blackjax_asvgd._frontends.numpyro.constants import constant_data
from blackjax_asvgd._frontends.numpyro.control_flow import (
    NoteScans,
    by_iteration,
    is_in_scan,
    is_reversed,
)
from blackjax_asvgd._frontends.numpyro.messages import ModelError, Site
from blackjax_asvgd._frontends.problem import AxisNames

_Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Fitted:
    """What a result holds, by its own names."""

    draws: Mapping[str, np.ndarray] = field(default_factory=dict)  # a draw axis first
    observed: Mapping[str, np.ndarray] = field(default_factory=dict)
    unmasked: Mapping[str, np.ndarray] = field(default_factory=dict)  # flat indices


class Simulation(NamedTuple):
    values: dict[str, np.ndarray]  # with a leading draw axis; the given sites left out
    axis_names: AxisNames
    observed: set[str]  # the sites that the model's arguments or the fit observe
    masks: dict[str, np.ndarray]  # of the sites that are masked just as in the fit
    given: set[str]  # the sites that were taken from the posterior
    constants: dict[str, np.ndarray]  # the arguments that are not observations
    has_other_observations: bool  # than the fit's
    notes: list[str]


def simulate(
    rng: np.random.Generator,
    model: Any,
    args: Any,
    kwargs: Any,
    fitted: Fitted,
    num_draws: int,
) -> Simulation:
    """Run the model once for each draw, with its latent sites set from the fit."""
    draws = {
        name: array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        for name, array in fitted.draws.items()
    }
    rows = draw_keys(rng, num_draws), draws
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    forward = arguments.read_model(
        lambda bound: _Forward(bound, fitted, first, set()), model, args, kwargs
    )
    data, masks = _observations(forward, first)
    matches = _match_observations(data, masks, fitted)
    if forward.of_rows and matches and all(matches):
        forward = _Forward(forward.model, fitted, first, set(forward.withheld))
    elif kept := set(forward.withheld) - forward.of_rows:
        forward = _Forward(forward.model, fitted, first, kept)

    check_indices(forward.program, first)
    program = forward.program.select(lambda outputs: (outputs.values, outputs.masks))
    values, masks = Batched(program, first, min(num_draws, program.block_size()))(rows)
    masks = {
        name: mask[0]
        for name, mask in masks.items()
        if np.array_equal(np.flatnonzero(mask[0]), _get(fitted.unmasked, name))
    }
    return Simulation(
        values,
        forward.axis_names,
        forward.observed,
        masks,
        forward.given,
        constant_data(model, args, kwargs, data.values()),
        not all(matches),
        forward.notes,
    )


class _Outputs(NamedTuple):
    values: dict[str, Array]
    masks: dict[str, Array]  # of the sites that the fit masked
    data: dict[str, Array]  # what the arguments observe


class _Forward:
    """One traced run, in which later sites see the data that the model was passed.

    Discrete sites and imputed entries may belong to the fit's rows, and then they say
    nothing about other rows. So their draws are withheld, unless named in ``keep``.
    """

    def __init__(
        self, model: arguments.Model, fitted: Fitted, example: Any, keep: set[str]
    ) -> None:
        self.model, self._fitted, self._keep = model, fitted, keep
        self.axis_names: AxisNames = {}
        self.observed: set[str] = set()
        self.given: set[str] = set()
        self.withheld: list[str] = []
        self.of_rows: set[str] = set()  # of those withheld
        self.notes: list[str] = []
        self.program = Program(lambda row: self._run(*row), example)

    def _run(self, words: Array, draws: dict[str, Array]) -> _Outputs:
        # A function for `substitute`, unlike a handler, reaches into `scan` and `cond`.
        def choose(site: Site) -> Array | None:
            if messages.is_observation(site):
                # An observed site has no use for its `args`, and `scan` stacks them.
                site["args"] = (_replicate(site),)
            if site["type"] != "sample" or site["is_observed"]:
                return None
            value = self._posterior_value(site, draws)
            if value is None:
                _check_proper(site)
            else:
                self.given.add(site["name"])
            return value

        with (
            handlers.trace() as trace,
            handlers.seed(rng_seed=wrap_keys(words)),
            handlers.substitute(substitute_fn=choose),
            NoteScans(),
            messages.FullData(),
        ):
            self.model()
        self._find_sites_of_rows(trace)
        outputs = _Outputs({}, {}, {})
        for name, site in trace.items():
            if site["type"] in ("sample", "deterministic") and name not in self.given:
                self._record(outputs, site)
        return outputs

    def _posterior_value(self, site: Site, draws: dict[str, Array]) -> Array | None:
        name, is_discrete = site["name"], site["fn"].support.is_discrete
        value = _get(draws, name)
        if value is None:
            return None
        if (is_discrete or name.endswith("_unobserved")) and name not in self._keep:
            self.withheld.append(name)
            return None
        _check_shape(site, value)
        if is_discrete and name.endswith("_unobserved"):  # which has NaN for the data
            value = jnp.nan_to_num(value).astype(int)
        return by_iteration(value, is_reversed(site))

    def _record(self, outputs: _Outputs, site: Site) -> None:
        name, leaves = site["name"], messages.named_leaves(site)
        if site["type"] == "sample":
            if messages.has_layer(site["fn"], dist.Unit):
                return
            if site["is_observed"]:
                shape = messages.full_shape(site)
                outputs.data[name] = jnp.broadcast_to(jnp.asarray(site["value"]), shape)
                leaves = {name: site["args"][0]}
            if self._is_data(site):
                self.observed.add(name)
            if _get(self._fitted.unmasked, name) is not None:
                outputs.masks[name] = messages.mask_of(site)
        for label, leaf in leaves.items():
            if (array := messages.as_numbers(leaf)) is not None:
                outputs.values[label] = array
                self.axis_names[label] = messages.axis_names(site, array.shape)

    def _is_data(self, site: Site) -> bool:
        in_fit = _get(self._fitted.observed, site["name"]) is not None
        return messages.is_observation(site) or (site["type"] == "sample" and in_fit)

    def _find_sites_of_rows(self, trace: dict[str, Site]) -> None:
        """Those that repeat as an observed site does, or that have changed in size."""
        sites = [site for site in trace.values() if site["type"] == "sample"]
        data = [site for site in sites if self._is_data(site)]
        rows = {_repetition(site) for site in data}
        names = [site["name"] for site in sites]
        last_data = names.index(data[-1]["name"]) if data else 0
        for number, site in enumerate(sites):
            name, repetition = site["name"], _repetition(site)
            if name in self.withheld:
                resized = (
                    _get(self._fitted.draws, name).shape[1:] != site["value"].shape
                )
                is_imputed = name.endswith("_unobserved")
                if is_imputed or (repetition and (resized or repetition in rows)):
                    self.of_rows.add(name)
            elif number < last_data and not repetition and self._lacks_posterior(site):
                self.notes.append(
                    f"The result has no draws of the discrete site {name!r}, so it is "
                    "drawn from its prior. To use its posterior, run `sample` again."
                )

    def _lacks_posterior(self, site: Site) -> bool:
        return (
            bool(self._fitted.draws)
            and site["fn"].has_enumerate_support
            and not self._is_data(site)
            and _get(self._fitted.draws, site["name"]) is None
        )


def _observations(forward: _Forward, first: Any) -> tuple[_Arrays, _Arrays]:
    """What the model is passed as observations, and their masks."""
    program = forward.program.select(lambda outputs: (outputs.data, outputs.masks))
    return jax.device_get(jax.jit(program.call)(program.data, first))


def _match_observations(data: _Arrays, masks: _Arrays, fitted: Fitted) -> list[bool]:
    """For each site and mask that the fit has too, whether it is the same."""
    matches = []
    for name, value in data.items():
        if (old := _get(fitted.observed, name)) is None:
            continue
        if name in masks:
            indices = np.flatnonzero(masks[name])
            matches.append(np.array_equal(indices, _get(fitted.unmasked, name)))
            value = value[masks[name]]
        is_data = ~np.isnan(old)
        matches.append(
            old.shape == value.shape
            and np.allclose(old[is_data], value[is_data], rtol=1e-6, atol=0)
        )
    return matches


def _get(by_name: Mapping[str, Any], name: str) -> Any:
    return by_name.get(find_name(name, by_name))


def _repetition(site: Site) -> frozenset[str | None]:
    """The plates that a site is in, and None for a ``scan``."""
    plates = [frame.name for frame in messages.plate_frames(site)]
    return frozenset([*plates, None] if is_in_scan(site) else plates)


def _replicate(site: Site) -> Array:
    try:
        return site["fn"].expand(messages.batch_shape(site)).sample(numpyro.prng_key())
    except NotImplementedError:
        raise ModelError(
            f"The distribution of the observed site {site['name']!r} cannot be "
            "sampled. Give it a `sample` method, or state it with `numpyro.factor`."
        ) from None


def _check_proper(site: Site) -> None:
    if site["value"] is None and messages.has_layer(site["fn"], dist.ImproperUniform):
        raise ModelError(
            f"The site {site['name']!r} has an improper prior, which cannot be "
            "sampled. Give it a proper prior."
        )


def _check_shape(site: Site, value: Array) -> None:
    shape = site["kwargs"].get("sample_shape", ()) + site["fn"].shape()
    # Inside `scan`, the value has a leading time axis.
    in_scan = is_in_scan(site)
    if value.shape != shape and not (in_scan and value.shape[1:] == shape):
        raise ModelError(
            f"The posterior of {site['name']!r} has shape {value.shape}, but with "
            f"these arguments the site has shape {shape}. Keep its size as in the fit, "
            "or drop it from the posterior to have it drawn from its prior."
        )
