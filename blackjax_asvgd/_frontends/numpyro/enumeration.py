"""Discrete latent sites, summed out with funsor."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from blackjax_asvgd._basics import wrap_keys
from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends.numpyro import messages
from blackjax_asvgd._frontends.numpyro.control_flow import EnumerateForwards
from blackjax_asvgd._frontends.numpyro.messages import Site, is_observation
from blackjax_asvgd._frontends.numpyro.sites import Sites
from blackjax_asvgd._frontends.numpyro.supports import ByIndex
from blackjax_asvgd._frontends.vector import Shape

# States that explain an observation this much worse than the best are raised to that
# level. It changes nothing that can be seen, and keeps their weights from underflowing.
_MAX_LOG_RATIO = 40.0


def enumerated(model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    funsor = _funsor(sites)
    model = EnumerateForwards(ByIndex(model))
    return funsor.enum(funsor.config_enumerate(model), -sites.plate_nesting - 1)


def enumerated_shapes(model: Callable[[], Any], sites: Sites) -> dict[str, Shape]:
    """Each site's shape under enumeration: of its log density if it is observed."""
    if not sites.discrete:
        return {}

    @messages.without_support_warnings()
    def run(values: dict[str, Array]) -> dict[str, Any]:
        with handlers.trace() as trace:
            _funsor(sites).log_density(enumerated(model, sites), (), {}, values)
        found = {}
        for name, site in trace.items():
            if is_observation(site):
                found[name] = site["fn"].log_prob(site["value"])
            elif site["type"] == "deterministic":
                found |= jax.tree.map(messages.as_numbers, messages.named_leaves(site))
            elif name.startswith("_PREV_"):
                found[name] = 0
        return {name: leaf for name, leaf in found.items() if leaf is not None}

    dtype = jnp.result_type(float)
    values = {name: np.zeros(sites.shapes[name], dtype) for name in sites.latent}
    return {name: leaf.shape for name, leaf in Program(run, values).shapes.items()}


def draw_discrete(
    words: Array, model: Callable[[], Any], sites: Sites, values: dict[str, Array]
) -> dict[str, Site]:
    """A trace with the discrete sites drawn given the data and the other latents."""
    funsor = _funsor(sites)
    by_index = ByIndex(handlers.condition(model, sites.by_iteration(values)))
    given = funsor.config_enumerate(EnumerateForwards(by_index))
    with messages.without_support_warnings(), handlers.trace() as trace:
        # funsor asks for float64 whatever JAX's setting is.
        warnings.filterwarnings("ignore", "Explicitly requested dtype float64")
        funsor.infer_discrete(given, rng_key=wrap_keys(words))()
    for name, value in by_index.chosen.items():
        trace[name]["value"] = value
    return trace


def marginal_log_likelihood(
    model: Callable[[], Any],
    sites: Sites,
    values: dict[str, Array],
    shapes: dict[str, Any],
    kept: dict[str, Array],
) -> dict[str, Array]:
    """log p(y_i | other data, continuous latents), which is what LOO needs.

    That is -log E[1 / p(y_i | z)] under the posterior of the discrete latents z. Its
    weights are the log joint's gradient with respect to the table of log p(y_i | z).
    A row that is not ``kept`` has no part in the weights, and gets log E[p(y_i | z)].
    """

    ordered = sites.by_iteration(values)

    def log_joint(offsets: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        tabulated = _Tabulate(
            enumerated(model, sites), offsets, kept, sites.plate_nesting
        )
        total, _ = _funsor(sites).log_density(tabulated, (), {}, ordered)
        return total, tabulated.tables

    offsets = {name: jnp.zeros(shapes[name]) for name in sites.observed}
    weights, tables = jax.grad(log_joint, has_aux=True)(offsets)
    result = {}
    for name, table in tables.items():
        axes = _state_axes(table, sites.plate_nesting)
        signs = jnp.where(kept.get(name, True), -1, 1)
        total = jax.nn.logsumexp(jnp.log(weights[name]) + signs * table, axis=axes)
        result[name] = signs * total.reshape(sites.batch_shapes[name])
    return result


class _Table(dist.Distribution):
    """Stands in for a distribution whose log density is already known."""

    def __init__(self, table: Array, event_shape: tuple[int, ...]) -> None:
        self._table = table
        super().__init__(table.shape, event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self._table


class _Tabulate(Messenger):
    def __init__(
        self,
        fn: Any,
        offsets: dict[str, Array],
        kept: dict[str, Array],
        plate_nesting: int,
    ) -> None:
        self._offsets, self._kept, self._plate_nesting = offsets, kept, plate_nesting
        self.tables: dict[str, Array] = {}
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if is_observation(msg):
            table = msg["fn"].log_prob(msg["value"])
            best = table.max(_state_axes(table, self._plate_nesting), keepdims=True)
            self.tables[msg["name"]] = table = jnp.maximum(table, best - _MAX_LOG_RATIO)
            table = jnp.where(self._kept.get(msg["name"], True), table, 0)
            msg["fn"] = _Table(
                table + self._offsets[msg["name"]], msg["fn"].event_shape
            )
            msg["scale"] = None


def _state_axes(table: Array, plate_nesting: int) -> tuple[int, ...]:
    return tuple(range(table.ndim - plate_nesting))


def _funsor(sites: Sites) -> Any:
    try:
        import funsor  # noqa: F401
        import numpyro.contrib.funsor
    except ImportError as error:
        raise ImportError(
            f"The discrete latent site {sites.discrete[0]!r} must be summed out, which "
            "needs funsor. Run `pip install funsor`, or install this package with its "
            "`discrete` extra. If the site is data, pass it with `obs=`."
        ) from error
    return numpyro.contrib.funsor
