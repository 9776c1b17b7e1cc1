"""What a model's sites are, learnt from one abstract run."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import IdentityTransform, biject_to

from blackjax_asvgd._basics import is_traced
from blackjax_asvgd._devices import Program, is_tracing
from blackjax_asvgd._frontends.numpyro import messages
from blackjax_asvgd._frontends.numpyro.arguments import Model
from blackjax_asvgd._frontends.numpyro.control_flow import (
    NoteScans,
    by_iteration,
    is_in_scan,
    is_reversed,
)
from blackjax_asvgd._frontends.numpyro.families import (
    has_improper_part,
    has_point_mass,
    unwrapped,
)
from blackjax_asvgd._frontends.numpyro.messages import FullData, ModelError, Site
from blackjax_asvgd._frontends.problem import AxisNames
from blackjax_asvgd._frontends.vector import GENERIC_VALUE, Shape, point_mass_refusal


@dataclass
class Sites:
    model: Model
    shapes: dict[str, Shape] = field(default_factory=dict)  # of every value
    axis_names: AxisNames = field(default_factory=dict)
    latent: dict[str, Shape] = field(default_factory=dict)  # unconstrained shapes
    unbounded: set[str] = field(default_factory=set)
    angles: set[str] = field(default_factory=set)  # unwrapped by `CircularReparam`
    improper: list[str] = field(default_factory=list)  # priors that are not normalised
    discrete: list[str] = field(default_factory=list)
    scanned: set[str] = field(default_factory=set)  # of the discrete sites
    reversed: set[str] = field(default_factory=set)  # latent sites in a reversed scan
    deterministic: list[str] = field(default_factory=list)  # a pytree's leaves singly
    not_numbers: list[str] = field(default_factory=list)  # deterministic, too
    # Entries that are computed from latent sites are no data, and are NaN here.
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    batch_shapes: dict[str, Shape] = field(default_factory=dict)  # of observed sites
    # Of observed sites, in their batch shapes, unless latent sites decide the mask.
    masks: dict[str, np.ndarray] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)  # params and mutables
    fixed_params: list[str] = field(default_factory=list)
    subsampled: dict[str, tuple[int, int]] = field(default_factory=dict)  # size, batch
    has_subsampled_latent: bool = False
    has_mixture: bool = False  # as a prior
    plate_nesting: int = 0

    def by_iteration(self, values: dict[str, Any]) -> dict[str, Any]:
        """Values that are in the result's order, as NumPyro must be handed them."""
        return {n: by_iteration(values[n], n in self.reversed) for n in values}

    def placeholders(self, name: str, shape: Shape) -> np.ndarray:
        """Which entries of a latent site stand where ``obs_mask`` has data.

        That makes a latent twin of the whole site. Its entries at the observed places
        have no density and no effect: sampling them would never settle.
        """
        twin = name.removesuffix("_unobserved") + "_observed"
        if not name.endswith("_unobserved") or twin not in self.masks:
            return np.zeros(shape, bool)
        if is_traced(mask := self.masks[twin]):
            raise ModelError(
                f"The `obs_mask` of {twin.removesuffix('_observed')!r} decides how "
                "many numbers there are to sample, so this model cannot be read under "
                "`jax.jit` or `jax.vmap`. Call `from_model` outside them."
            )
        event_axes = (1,) * (len(shape) - mask.ndim)
        return np.broadcast_to(mask.reshape(mask.shape + event_axes), shape)


class _Values(NamedTuple):
    """By site. Those that the model computes with JAX are known only once it is run."""

    observed: dict[str, Any]
    masks: dict[str, Any]
    constants: dict[str, Any]


def inspect(model: Model) -> Sites:
    sites, full_data = Sites(model), FullData(model)
    sites.subsampled = full_data.subsampled
    values = _Values(sites.observed, sites.masks, sites.constants)

    def run(fill: Array, seed: Array) -> _Values:
        seen: list[tuple[str, bool]] = []
        filler = partial(_filler, fill, seen)
        filled = handlers.substitute(NoteScans(full_data), substitute_fn=filler)
        trace = handlers.trace(handlers.seed(filled, seed)).get_trace()
        for site in trace.values():
            _record(sites, site, trace)
        _check_names(sites, seen)
        return _Values(*map(_traced_only, values))

    generic = np.asarray(GENERIC_VALUE, jnp.result_type(float)), np.zeros((), np.int32)
    program = Program(run, *generic)
    if not sites.latent:
        raise ModelError(
            "The model has no continuous latent site, so there is nothing to sample. "
            "Give it a parameter with `numpyro.sample(name, prior)`, without `obs=`."
        )
    if any(program.shapes):
        _evaluate(values, program, *generic)
    if not is_tracing():
        sites.observed = {name: np.asarray(y) for name, y in sites.observed.items()}
    return sites


def _traced_only(values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in values.items()
        if any(map(is_traced, jax.tree.leaves(value)))
    }


def _evaluate(
    values: _Values, program: Program, fill: np.ndarray, seed: np.ndarray
) -> None:
    """Put numbers in place of the traced values, as far as they are the data's own."""
    run = partial(jax.jit(program.call), program.data)
    computed = run(fill, seed)
    values.constants.update(computed.constants)
    if is_tracing():  # the user's own transformation, under which data has no values
        return
    is_latent = program.depends_on_arguments(fill, seed)
    for name, mask in computed.masks.items():
        values.masks[name] = np.asarray(mask)
        if is_latent.masks[name]:
            del values.masks[name]
    values.observed.update(computed.observed)
    if any(is_latent.observed.values()):
        # NaN spreads to the entries that latent sites flow into.
        for name, other in run(np.full_like(fill, np.nan), seed).observed.items():
            if not np.array_equal(other, value := np.asarray(computed.observed[name])):
                values.observed[name] = np.where(value == other, value, np.nan)


def _check_names(sites: Sites, seen: list[tuple[str, bool]]) -> None:
    """NumPyro sets a site inside ``scan`` or ``cond`` by the name that it has there."""
    for name in (*sites.latent, *sites.discrete):
        if (name, True) not in seen or (name, False) in seen:
            raise ModelError(
                f"A `handlers.scope` around `scan` or `cond` renames a site only after "
                f"it has run, so NumPyro cannot set {name!r} properly. Move the scope "
                "inside the body of the `scan` or `cond`."
            )


def _filler(fill: Array, seen: list[tuple[str, bool]], site: Site) -> Array | None:
    """``seen`` gets each sample site's name, and whether it is latent."""
    if site["type"] == "sample":
        seen.append((site["name"], not site["is_observed"]))
    if site["type"] != "sample" or site["value"] is not None:
        return None
    distribution = site["fn"]
    if isinstance(distribution, dist.Delta):
        raise ModelError(
            f"The latent site {site['name']!r} has a Delta distribution, which has no "
            "density. Record it with `numpyro.deterministic` instead."
        )
    if distribution.support.is_discrete:
        return None
    if has_point_mass(distribution):
        raise ModelError(point_mass_refusal(site["name"]))
    transform = _transform(site)
    shape = site["kwargs"].get("sample_shape", ()) + distribution.shape()
    return transform(jnp.full(transform.inverse_shape(shape), fill))


def _transform(site: Site) -> Any:
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError:
        raise ModelError(
            f"The site {site['name']!r} has the support {site['fn'].support}, which "
            "cannot be mapped to unconstrained space. Reparameterise it with "
            "`numpyro.handlers.reparam`; for a sphere, use `ProjectedNormalReparam`."
        ) from None


def _record(sites: Sites, site: Site, trace: dict[str, Site]) -> None:
    name = site["name"]
    if site["type"] in ("param", "mutable"):
        sites.constants[name] = site["value"]
        if _is_fixed_param(site, trace):
            sites.fixed_params.append(name)
    elif site["type"] == "deterministic":
        _record_deterministic(sites, site, trace)
    elif site["type"] == "sample":
        dims = [frame.dim for frame in messages.plate_frames(site)]
        sites.plate_nesting = max(sites.plate_nesting, -min(dims, default=0))
        if not site["is_observed"]:
            _record_latent(sites, site, trace)
        elif messages.is_observation(site):
            _record_observed(sites, site)


def _is_fixed_param(site: Site, trace: dict[str, Site]) -> bool:
    """Whether the model holds a value that the user may expect to have inferred."""
    # A random module empties its param of the weights that have priors.
    # One from Equinox keeps them, and has a site for each by its path.
    module = site["name"].removesuffix("$params")
    sampled = {name[len(module) + 1 :] for name in trace if name.startswith(module)}
    has_values = site["type"] == "param" and any(
        module == site["name"] or jax.tree_util.keystr(path)[1:] not in sampled
        for path, _ in jax.tree.leaves_with_path(site["value"])
    )
    # `LocScaleReparam`'s centredness does not change the posterior.
    stem = site["name"].removesuffix("_centered")
    return has_values and not (stem != site["name"] and f"{stem}_decentered" in trace)


def _record_shape(sites: Sites, name: str, site: Site, shape: Shape) -> None:
    sites.shapes[name] = shape
    sites.axis_names[name] = messages.axis_names(site, shape)


def _record_deterministic(sites: Sites, site: Site, trace: dict[str, Site]) -> None:
    for name, leaf in messages.named_leaves(site).items():
        if name != site["name"] and (name in trace or name in sites.shapes):
            raise messages.name_clash(site, name)
        if (array := messages.as_numbers(leaf)) is None:
            sites.not_numbers.append(name)
        else:
            sites.deterministic.append(name)
            _record_shape(sites, name, site, array.shape)


def _record_observed(sites: Sites, site: Site) -> None:
    name = site["name"]
    _record_shape(sites, name, site, messages.full_shape(site))
    sites.batch_shapes[name] = messages.batch_shape(site)
    value = site["value"]
    sites.observed[name] = value if is_traced(value) else np.array(value)
    if messages.has_layer(site["fn"], dist.MaskedDistribution):
        sites.masks[name] = messages.mask_of(site)  # type: ignore[assignment]


def _record_latent(sites: Sites, site: Site, trace: dict[str, Site]) -> None:
    name, distribution = site["name"], site["fn"]
    if any(frame.name in sites.subsampled for frame in site["cond_indep_stack"]):
        sites.has_subsampled_latent = True
    _record_shape(sites, name, site, jnp.shape(site["value"]))
    if is_reversed(site):
        sites.reversed.add(name)
    if _is_improper(site, trace):
        sites.improper.append(name)
    if distribution.support.is_discrete:
        if not distribution.has_enumerate_support:
            if name.endswith("_unobserved"):
                raise ModelError(
                    f"The `obs_mask` of {name.removesuffix('_unobserved')!r} makes its "
                    "missing counts latent, and they cannot be enumerated. Leave them "
                    "out with `numpyro.handlers.mask(mask=is_observed)` in place of "
                    "`obs_mask`. `add_posterior_predictive` then imputes them."
                )
            raise ModelError(
                f"The site {name!r} is discrete and unobserved, and its values cannot "
                "be enumerated. If it is data, pass it with `obs=` (is that argument "
                "None?). If it is latent, sum it out by hand or make it continuous."
            )
        sites.discrete.append(name)
        if is_in_scan(site):
            sites.scanned.add(name)
        return
    sites.has_mixture |= hasattr(unwrapped(distribution), "mixture_dim")
    transform = _transform(site)
    sites.latent[name] = tuple(transform.inverse_shape(sites.shapes[name]))
    while hasattr(transform, "base_transform"):
        transform = transform.base_transform
    if _is_unwrapped_angle(site, trace):
        sites.angles.add(name)
    elif isinstance(transform, IdentityTransform):
        sites.unbounded.add(name)


def _is_improper(site: Site, trace: dict[str, Site]) -> bool:
    """``obs_mask`` and ``CircularReparam`` make sites that only look so."""
    name, distribution, scale = site["name"], site["fn"], site["scale"]
    if has_improper_part(distribution):
        return not _is_unwrapped_angle(site, trace)
    if scale is not None and (is_traced(scale) or np.any(np.asarray(scale) != 1)):
        return True
    twin = name.removesuffix("_unobserved") + "_observed"
    if name.endswith("_unobserved") and twin in trace:
        return False
    return messages.has_layer(distribution, dist.MaskedDistribution)


def _is_unwrapped_angle(site: Site, trace: dict[str, Site]) -> bool:
    """``CircularReparam`` turns a site into three, by these names."""
    stem = site["name"].removesuffix("_unwrapped")
    return (
        stem != site["name"]
        and messages.has_layer(site["fn"], dist.ImproperUniform)
        and stem in trace
        and f"{stem}_factor" in trace
    )
