"""Discrete latent sites, summed out with funsor."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from blackjax_asvgd._numpyro.sites import Site, Sites, is_observation

# States that explain an observation this much worse than the best are raised to that
# level. It changes nothing that can be seen, and keeps their weights from underflowing.
_MAX_LOG_RATIO = 40.0


def enumerated(model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    funsor = _funsor(sites)
    return funsor.enum(funsor.config_enumerate(model), -sites.plate_nesting - 1)


def enumerated_shapes(
    model: Callable[[], Any], sites: Sites, values: dict[str, Any]
) -> dict[str, Any]:
    """Each site's shape under enumeration: of its log density if it is observed."""

    def run(values: dict[str, Array]) -> dict[str, Array]:
        with handlers.trace() as trace:
            _funsor(sites).log_density(enumerated(model, sites), (), {}, values)
        return {
            name: site["fn"].log_prob(site["value"])
            if is_observation(site)
            else site["value"]
            for name, site in trace.items()
            if is_observation(site) or name in sites.deterministic
        }

    return {name: leaf.shape for name, leaf in jax.eval_shape(run, values).items()}


def marginal_log_likelihood(
    model: Callable[[], Any],
    sites: Sites,
    values: dict[str, Array],
    shapes: dict[str, Any],
) -> dict[str, Array]:
    """log p(y_i | other data, continuous latents), which is what LOO needs.

    That is -log E[1 / p(y_i | z)] under the posterior of the discrete latents z. Its
    weights are the log joint's gradient with respect to the table of log p(y_i | z).
    """

    def log_joint(offsets: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        tabulated = _Tabulate(enumerated(model, sites), offsets, sites.plate_nesting)
        total, _ = _funsor(sites).log_density(tabulated, (), {}, values)
        return total, tabulated.tables

    offsets = {name: jnp.zeros(shapes[name]) for name in sites.observed}
    weights, tables = jax.grad(log_joint, has_aux=True)(offsets)
    result = {}
    for name, table in tables.items():
        axes = _state_axes(table, sites.plate_nesting)
        total = jax.nn.logsumexp(jnp.log(weights[name]) - table, axis=axes)
        masked = (table == 0).all(axis=axes)
        shape = sites.shapes[name][: len(sites.shapes[name]) - sites.event_ndims[name]]
        result[name] = jnp.where(masked, 0, -total).reshape(shape)
    return result


class _Table(dist.Distribution):
    """Stands in for a distribution whose log density is already known."""

    def __init__(self, table: Array, event_shape: tuple[int, ...]) -> None:
        self._table = table
        super().__init__(table.shape, event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self._table


class _Tabulate(Messenger):
    def __init__(self, fn: Any, offsets: dict[str, Array], plate_nesting: int) -> None:
        self._offsets, self._plate_nesting = offsets, plate_nesting
        self.tables: dict[str, Array] = {}
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if is_observation(msg):
            table = msg["fn"].log_prob(msg["value"])
            best = table.max(_state_axes(table, self._plate_nesting), keepdims=True)
            self.tables[msg["name"]] = table = jnp.maximum(table, best - _MAX_LOG_RATIO)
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
