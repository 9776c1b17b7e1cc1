"""What a model's sites are, learnt from one abstract run that compiles nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import IdentityTransform, biject_to
from numpyro.primitives import Messenger

from blackjax_asvgd._checks import is_traced
from blackjax_asvgd._engine.program import Program
from blackjax_asvgd._numpyro.data import bindings
from blackjax_asvgd._problem import AxisNames

Site = dict[str, Any]
Shape = tuple[int, ...]
# An unconstrained value to inspect the model at. At 0 too many functions are singular.
GENERIC_VALUE = 0.1234


class ModelError(ValueError):
    """The model ran, but it cannot be sampled."""


@dataclass
class Sites:
    model: Callable[[], Any]  # bound to its arguments
    shapes: dict[str, Shape] = field(default_factory=dict)  # of every value
    axis_names: AxisNames = field(default_factory=dict)
    latent: dict[str, Shape] = field(default_factory=dict)  # unconstrained shapes
    unbounded: set[str] = field(default_factory=set)
    discrete: list[str] = field(default_factory=list)
    deterministic: list[str] = field(default_factory=list)
    observed: dict[str, Any] = field(default_factory=dict)
    event_ndims: dict[str, int] = field(default_factory=dict)
    masked_logprobs: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)  # params and mutables
    params: list[str] = field(default_factory=list)
    subsampled: dict[str, tuple[int, int]] = field(default_factory=dict)  # size, batch
    has_subsampled_latent: bool = False
    plate_nesting: int = 0


class FullData(Messenger):
    """Give subsampled plates all their rows, and note their sizes."""

    def __init__(self, fn: Any = None) -> None:
        self.subsampled: dict[str, tuple[int, int]] = {}
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "plate" and msg["value"] is None:
            self.subsampled[msg["name"]] = size, _ = msg["args"]
            msg["args"], msg["value"] = (size, None), jnp.arange(size)


def first_that_traces(
    fn: Callable[[Callable[[], Any]], Any], model: Any, args: Any, kwargs: Any
) -> Any:
    """``fn(bound model)``, for the first form of the arguments that the model takes."""
    errors = []
    for bound in bindings(model, args, kwargs):
        try:
            return fn(bound)
        except ModelError:
            raise
        except Exception as error:
            errors.append(error)
    raise errors[0]


def inspect(model: Callable[[], Any]) -> Sites:
    sites, full_data = Sites(model), FullData(model)
    sites.subsampled = full_data.subsampled
    holders = sites.observed, sites.masked_logprobs, sites.constants

    def run() -> list[dict[str, Any]]:
        generic = handlers.substitute(full_data, substitute_fn=_generic_value)
        for site in handlers.trace(handlers.seed(generic, 0)).get_trace().values():
            _record(sites, site)
        return [{k: v for k, v in held.items() if _is_pending(v)} for held in holders]

    program = Program(run)
    if any(program.shapes):
        for held, computed in zip(
            holders, jax.jit(program.call)(program.data), strict=True
        ):
            held.update(computed)
    if not sites.latent:
        raise ModelError(
            "The model has no continuous latent site, so there is nothing to sample. "
            "Give it a parameter with `numpyro.sample(name, prior)`, without `obs=`."
        )
    sites.observed = {name: np.asarray(value) for name, value in sites.observed.items()}
    for name in sites.observed:
        _check_observed(sites, name)
    return sites


def is_observation(site: Site) -> bool:
    """Factors are observed sites too, but they hold no data."""
    return (
        site["type"] == "sample"
        and site["is_observed"]
        and not has_layer(site["fn"], dist.Unit)
    )


def has_layer(distribution: Any, kind: type) -> bool:
    """Whether a distribution is, or wraps, one of this kind."""
    inner = getattr(distribution, "base_dist", None)
    return isinstance(distribution, kind) or (
        inner is not None and has_layer(inner, kind)
    )


def axis_names(site: Site, shape: Shape) -> list[str | None]:
    """Name each axis after the plate that it runs along."""
    frames = [frame for frame in site["cond_indep_stack"] if frame.dim is not None]
    # A deterministic site does not say how many event axes it has: take the fewest.
    is_sample = site["type"] == "sample"
    for event_ndim in [site["fn"].event_dim] if is_sample else range(len(shape)):
        names: list[str | None] = [None] * len(shape)
        for frame in frames:
            axis = len(shape) + frame.dim - event_ndim
            if axis >= 0 and shape[axis] == frame.size:
                names[axis] = frame.name
        if any(names):
            return names
    return [None] * len(shape)


def full_shape(site: Site) -> Shape:
    """An observation may be broadcast against its distribution, or the reverse."""
    return jnp.broadcast_shapes(jnp.shape(site["value"]), site["fn"].shape())


def _is_pending(value: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(value)))


def _generic_value(site: Site) -> Any:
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
    transform = _transform(site)
    shape = site["kwargs"].get("sample_shape", ()) + distribution.shape()
    return transform(jnp.full(transform.inverse_shape(shape), GENERIC_VALUE, float))


def _transform(site: Site) -> Any:
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError:
        raise ModelError(
            f"The site {site['name']!r} has the support {site['fn'].support}, which "
            "cannot be mapped to unconstrained space. Reparameterise it with "
            "`numpyro.handlers.reparam`; for a sphere, use `ProjectedNormalReparam`."
        ) from None


def _record(sites: Sites, site: Site) -> None:
    name, value = site["name"], site["value"]
    if site["type"] in ("param", "mutable"):
        sites.constants[name] = value
        sites.params += [name] * (site["type"] == "param")
    elif site["type"] == "deterministic" and jax.tree_util.all_leaves([value]):
        sites.deterministic.append(name)
        _record_shape(sites, site, jnp.shape(value))
    elif site["type"] == "sample":
        dims = [frame.dim or 0 for frame in site["cond_indep_stack"]]
        sites.plate_nesting = max(sites.plate_nesting, -min(dims, default=0))
        if not site["is_observed"]:
            _record_latent(sites, site)
        elif is_observation(site):
            _record_shape(sites, site, full_shape(site))
            sites.observed[name] = value
            sites.event_ndims[name] = site["fn"].event_dim
            if has_layer(site["fn"], dist.MaskedDistribution):
                sites.masked_logprobs[name] = site["fn"].log_prob(value)


def _record_shape(sites: Sites, site: Site, shape: Shape) -> None:
    sites.shapes[site["name"]] = shape
    sites.axis_names[site["name"]] = axis_names(site, shape)


def _record_latent(sites: Sites, site: Site) -> None:
    name, distribution = site["name"], site["fn"]
    if any(frame.name in sites.subsampled for frame in site["cond_indep_stack"]):
        sites.has_subsampled_latent = True
    if distribution.support.is_discrete:
        if not distribution.has_enumerate_support:
            raise ModelError(
                f"The site {name!r} is discrete and unobserved, and its values cannot "
                "be enumerated. If it is data, pass it with `obs=` (is that argument "
                "None?). If it is latent, sum it out by hand or make it continuous."
            )
        sites.discrete.append(name)
        return
    transform = _transform(site)
    _record_shape(sites, site, jnp.shape(site["value"]))
    sites.latent[name] = tuple(transform.inverse_shape(sites.shapes[name]))
    while hasattr(transform, "base_transform"):
        transform = transform.base_transform
    if isinstance(transform, IdentityTransform):
        sites.unbounded.add(name)


def _check_observed(sites: Sites, name: str) -> None:
    faults = ~np.isfinite(sites.observed[name].astype(float))
    if name in sites.masked_logprobs:
        faults = faults.any() & ~np.isfinite(sites.masked_logprobs[name])
    if faults.any():
        raise ModelError(
            f"The observed site {name!r} holds NaN or infinity, first at index "
            f"{np.argwhere(faults)[0].tolist()}. Drop those rows, or mask them with "
            "`numpyro.handlers.mask`."
        )
