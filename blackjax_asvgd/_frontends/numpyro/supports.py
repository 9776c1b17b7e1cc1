"""The values that a discrete site can take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from blackjax_asvgd._basics import is_traced
from blackjax_asvgd._frontends.numpyro.control_flow import reach_inside
from blackjax_asvgd._frontends.numpyro.messages import ModelError, Site


def listed_support(site: Site) -> Any:
    """Along a first axis, without the batch axes."""
    try:
        with jax.ensure_compile_time_eval():
            values = site["fn"].enumerate_support(expand=False)
            return values.reshape(len(values), *site["fn"].event_shape)
    except (NotImplementedError, jax.errors.ConcretizationTypeError) as error:
        raise ModelError(
            f"The values of the discrete latent site {site['name']!r} cannot be "
            "listed, so it cannot be summed out. Give all its entries the same bounds, "
            "as Python or NumPy numbers, or use a `Categorical`."
        ) from error


class ByIndex(Messenger):
    """NumPyro sums over 0, 1, 2..., whatever a discrete site's values are.

    So the handlers outside this one get a value's index, and the model the value.
    """

    def __init__(self, fn: Any) -> None:
        super().__init__(fn)
        self._values: list[Any] = []  # of the site at hand, if it is given by index
        self.chosen: dict[str, Any] = {}  # the last values of such sites

    def process_message(self, msg: Site) -> None:
        reach_inside(msg, ByIndex)
        if msg["type"] != "sample" or msg["value"] is not None:
            return
        distribution = msg["fn"]
        if not distribution.has_enumerate_support:
            return
        values = listed_support(msg)
        if is_traced(values) or not np.array_equal(values, np.arange(len(values))):
            batch_axes = range(1, 1 + len(distribution.batch_shape))
            logits = distribution.log_prob(jnp.expand_dims(values, [*batch_axes]))
            logits = jnp.broadcast_to(logits, (len(values), *distribution.batch_shape))
            msg["fn"] = dist.CategoricalLogits(jnp.moveaxis(logits, 0, -1))
            self._values.append(values)

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and self._values:
            msg["value"] = jnp.asarray(self._values.pop())[msg["value"]]
            self.chosen[msg["name"]] = msg["value"]
