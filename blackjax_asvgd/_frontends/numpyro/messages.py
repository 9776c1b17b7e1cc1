"""What one of NumPyro's messages says about its site."""

import contextlib
import copy
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from blackjax_asvgd._frontends.numpyro.control_flow import reach_inside
from blackjax_asvgd._frontends.vector import Shape

Site = dict[str, Any]
_WRAPPERS = dist.MaskedDistribution, dist.ExpandedDistribution, dist.Independent


class ModelError(ValueError):
    """The model ran, but it cannot be sampled."""


class FullData(Messenger):
    """Give subsampled plates all their rows, and note the sizes of the outer ones.

    Those inside ``scan`` and ``cond`` cannot be handed a batch, so they always get all.
    """

    def __init__(self, fn: Any = None) -> None:
        self.subsampled: dict[str, tuple[int, int]] = {}
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        reach_inside(msg, FullData)
        if msg["type"] == "plate" and msg["value"] is None:
            self.subsampled[msg["name"]] = size, _ = msg["args"]
            msg["args"], msg["value"] = (size, None), jnp.arange(size)


@contextlib.contextmanager
def without_support_warnings() -> Iterator[None]:
    """NumPyro's warning names no site. If the density is not finite, our error does."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support values")
        yield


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


def plate_frames(site: Site) -> list[Any]:
    return [frame for frame in site["cond_indep_stack"] if frame.dim is not None]


def axis_names(site: Site, shape: Shape) -> list[str | None]:
    """Name each axis after the plate that it runs along."""
    # A deterministic site does not say how many event axes it has: take the fewest.
    event_ndims = range(len(shape))
    if site["type"] == "sample":
        # A censored distribution's draws lack the event axis of its observations.
        event_ndims = range(site["fn"].event_dim, -1, -1)
    for event_ndim in event_ndims:
        names: list[str | None] = [None] * len(shape)
        for frame in plate_frames(site):
            axis = len(shape) + frame.dim - event_ndim
            if axis >= 0 and shape[axis] == frame.size:
                names[axis] = str(frame.name)
        if any(names):
            return names
    return [None] * len(shape)


def full_shape(site: Site) -> Shape:
    """An observation may be broadcast against its distribution, or the reverse."""
    return jnp.broadcast_shapes(np.shape(site["value"]), site["fn"].shape())


def batch_shape(site: Site) -> Shape:
    shape = full_shape(site)
    return shape[: len(shape) - site["fn"].event_dim]


def mask_of(site: Site) -> Array:
    """Which terms of the site's log density its masks let through."""

    def with_unit_terms(distribution: Any) -> Any:
        if not isinstance(distribution, _WRAPPERS):
            return _UnitTerms((), distribution.event_shape)
        wrapper = copy.copy(distribution)
        wrapper.base_dist = with_unit_terms(distribution.base_dist)
        return wrapper

    # The wrappers apply their own masks, whichever way they are nested.
    return with_unit_terms(site["fn"]).log_prob(jnp.zeros(full_shape(site))) > 0


class _UnitTerms(dist.Distribution):
    support = dist.constraints.real

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return jnp.ones(value.shape[: value.ndim - self.event_dim])


def named_leaves(site: Site) -> dict[str, Any]:
    """A site's value, or the leaves of a pytree by their paths, as in "site.key"."""
    leaves = jax.tree.leaves_with_path(
        site["value"], is_leaf=lambda node: hasattr(node, "__array__")
    )
    named = {}
    for path, leaf in leaves:
        name = ".".join([site["name"], *map(_step_name, path)])
        if name in named:
            raise name_clash(site, name)
        named[name] = leaf
    return named


def name_clash(site: Site, name: str) -> ModelError:
    return ModelError(
        f"A leaf of the deterministic site {site['name']!r} would be stored as "
        f"{name!r}, which is another site's name or another leaf's. Rename one of them."
    )


def values_of(trace: dict[str, Site], names: Iterable[str]) -> dict[str, Any]:
    """Of sites, or of the leaves of deterministic ones."""
    leaves: dict[str, Any] = {}
    for site in trace.values():
        if site["type"] in ("sample", "deterministic"):
            leaves |= named_leaves(site)
    return {name: as_numbers(leaves[name]) for name in names}


def as_numbers(value: Any) -> Array | None:
    """An array that a result can store, or None for text, keys and other objects."""
    if not isinstance(value, jax.Array):
        value = np.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize < 4:
        return jnp.asarray(value, jnp.float32)
    is_numeric = jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
    return jnp.asarray(value) if is_numeric else None


def _step_name(step: Any) -> str:
    return jax.tree_util.keystr((step,), simple=True)
