"""Finding what is random in a model, beyond its latent sites."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from blackjax_asvgd._basics import example_keys, wrap_keys
from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.numpyro import messages
from blackjax_asvgd._frontends.numpyro.density import FlatModel
from blackjax_asvgd._frontends.numpyro.messages import ModelError


def check_supports(flat: FlatModel, row: np.ndarray) -> None:
    """Refuse a continuous site whose support depends on a discrete one."""

    def latents(key: Array) -> dict[str, Any]:
        return messages.values_of(flat.trace(row, key), flat.sites.latent)

    for name, is_random in _needs_key(latents).items() if flat.sites.discrete else ():
        if is_random:
            raise ModelError(
                f"The support of {name!r} depends on a discrete latent site, which is "
                "summed out, so its values cannot be recovered. Sample it on a fixed "
                "support, and scale it in a `numpyro.deterministic`."
            )


def random_sites(flat: FlatModel, row: np.ndarray) -> list[str]:
    """The deterministic sites that are random. The log density must not be.

    Call it once the log density has been traced.
    """
    sites, was_used = flat.sites, flat.spare_key.was_used
    if not (was_used or sites.discrete):
        return []

    def run(key: Array) -> dict[str, Any]:
        trace = flat.trace(row, key)
        return {
            "density": flat.logdensity(row, key=key) if was_used else 0.0,
            "values": messages.values_of(trace, sites.deterministic),
            "terms": {
                name: site["fn"].log_prob(site["value"])
                for name, site in trace.items()
                if was_used and site["type"] == "sample" and name not in sites.discrete
            },
        }

    is_random = _needs_key(run)
    if is_random["density"]:
        names = [repr(name) for name, is_so in is_random["terms"].items() if is_so]
        raise ModelError(
            f"The log density of {', '.join(names or map(repr, sites.discrete))} "
            "depends on random numbers that are no site's value, so there is no one "
            "posterior. They may come from `numpyro.prng_key()`, as for dropout, from "
            "a site or a subsampled plate under `handlers.block`, or from a discrete "
            "site in a `scan` with `history=0`. Draw them with a visible "
            "`numpyro.sample`, or fix them with your own `handlers.seed`."
        )
    return [name for name in sites.deterministic if is_random["values"][name]]


@messages.without_support_warnings()
def _needs_key(fn: Callable[[Array], Any]) -> Any:
    """For each output."""
    program = Program(lambda words: fn(wrap_keys(words)), example_keys())
    return program.depends_on_arguments(example_keys())
