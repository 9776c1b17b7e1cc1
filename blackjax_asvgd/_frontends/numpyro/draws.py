"""The model at a result's draws."""

from collections.abc import Mapping
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import example_keys, find_name
from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.numpyro import messages
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.starts import trace_at, unconstrain
from blackjax_asvgd._frontends.start_values import for_each_draw


@messages.without_support_warnings()
def positions_of(flat: FlatModel, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    shapes = {name: flat.sites.shapes[name] for name in flat.sites.latent}
    return for_each_draw(partial(unconstrain, flat, lambda _: None), draws, shapes)


@messages.without_support_warnings()
def log_prior(
    flat: FlatModel, draws: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A result lacks the states of a ``scan``, so what depends on those is left out."""
    sites = flat.sites
    discrete = [
        n
        for n in sites.discrete
        if n not in sites.scanned or find_name(n, draws) in draws
    ]
    shapes = {name: sites.shapes[name] for name in (*sites.latent, *discrete)}

    def terms(key: Array, values: dict[str, Array]) -> dict[str, Array]:
        # Under `obs_mask`, a result has NaN in the places of the data.
        values |= {n: jnp.nan_to_num(values[n]).astype(int) for n in discrete}
        trace, found = trace_at(flat, lambda _: None, key, values), {}
        for name in shapes:
            # `CircularReparam` keeps an angle's prior in a factor.
            is_angle = name in sites.angles
            site = trace[
                f"{name.removesuffix('_unwrapped')}_factor" if is_angle else name
            ]
            scale = 1 if site["scale"] is None else site["scale"]
            found[name] = scale * site["fn"].log_prob(site["value"])
        return found

    found = for_each_draw(terms, draws, shapes)
    first = {name: jnp.asarray(draws[find_name(name, draws)][0]) for name in shapes}
    of_the_key = Program(lambda key: terms(key, dict(first)), example_keys())
    is_random = of_the_key.depends_on_arguments(example_keys())
    return {name: found[name] for name in shapes if not is_random[name]}
