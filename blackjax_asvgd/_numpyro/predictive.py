"""Forward simulation from a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from blackjax_asvgd._engine.executor import Batched
from blackjax_asvgd._engine.program import Program
from blackjax_asvgd._numpyro import sites
from blackjax_asvgd._numpyro.sites import ModelError, Site
from blackjax_asvgd._problem import AxisNames


class Simulation(NamedTuple):
    values: dict[str, np.ndarray]  # with a leading draw axis; the given sites left out
    axis_names: AxisNames
    observed: set[str]  # the sites that the model's arguments observe


def simulate(
    rng: np.random.Generator,
    model: Any,
    args: Any,
    kwargs: Any,
    draws: dict[str, np.ndarray],
    num_draws: int,
) -> Simulation:
    """Run the model once for each draw, with its latent sites set from ``draws``.

    Deterministic sites are computed afresh, and observed sites are sampled afresh.
    """
    keys = rng.integers(2**32, size=(num_draws, 2), dtype=np.uint32)
    draws = {
        name: array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        for name, array in draws.items()
    }
    first = jax.tree.map(lambda leaf: leaf[0], (keys, draws))
    axis_names: AxisNames = {}
    unobserve, given = _Unobserve(), set()

    def run(bound: Callable[[], Any], words: Array, values: dict[str, Array]) -> Any:
        def choose(site: Site) -> Any:
            if site["type"] != "sample" or site["name"] in unobserve.names:
                return None
            if site["name"] not in values:
                return _check_proper(site)
            given.add(site["name"])
            return _check_shape(site, values[site["name"]])

        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        with (
            handlers.trace() as trace,
            handlers.seed(rng_seed=key),
            handlers.substitute(substitute_fn=choose),
            unobserve,
            sites.FullData(),
        ):
            bound()
        outputs = {}
        for name, site in trace.items():
            is_draw = site["type"] == "sample" and not sites.has_layer(
                site["fn"], dist.Unit
            )
            if (is_draw and name not in given) or site["type"] == "deterministic":
                outputs[name] = jnp.asarray(site["value"])
                axis_names[name] = sites.axis_names(site, outputs[name].shape)
        return outputs

    program = sites.first_that_traces(
        lambda bound: Program(lambda row: run(bound, *row), first), model, args, kwargs
    )
    batched = Batched(program, first, min(num_draws, program.block_size()))
    return Simulation(batched((keys, draws)), axis_names, unobserve.names)


class _Unobserve(Messenger):
    def __init__(self) -> None:
        self.names: set[str] = set()
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if sites.is_observation(msg):
            shape, distribution = sites.full_shape(msg), msg["fn"]
            msg["fn"] = distribution.expand(
                shape[: len(shape) - distribution.event_dim]
            )
            msg["value"], msg["is_observed"] = None, False
            self.names.add(msg["name"])


def _check_proper(site: Site) -> None:
    if site["value"] is None and sites.has_layer(site["fn"], dist.ImproperUniform):
        raise ModelError(
            f"The site {site['name']!r} has an improper prior, which cannot be "
            "sampled. Give it a proper prior."
        )


def _check_shape(site: Site, value: Array) -> Array:
    shape = site["kwargs"].get("sample_shape", ()) + site["fn"].shape()
    # Inside `scan`, the value has a leading time axis.
    in_scan = "_scan_current_index" in site["infer"]
    if value.shape != shape and not (in_scan and value.shape[1:] == shape):
        raise ModelError(
            f"The posterior of {site['name']!r} has shape {value.shape}, but with "
            f"these arguments the site has shape {shape}. Keep its size as in the fit, "
            "or drop it from the posterior to have it drawn from its prior."
        )
    return value
