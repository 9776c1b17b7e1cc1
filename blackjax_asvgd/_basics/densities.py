"""A log density that is called on rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from blackjax_asvgd._basics.pytrees import namespace

# From N x d positions to their log densities and gradients, in NumPy or in JAX.
Evaluate = Callable[[Any], tuple[Any, Any]]


def mark_failures(values: Any, gradients: Any) -> tuple[Any, Any]:
    """Where either is not finite, a log density of minus infinity and a gradient of 0.

    The searches and the fits expect an ``Evaluate`` to do this.
    """
    if (xp := namespace(gradients)) is np:
        values, gradients = np.array(values, float), np.require(gradients, float, "W")
    squares = xp.einsum("...d,...d->...", gradients, gradients)
    # The limit leaves room for products of such squares.
    limit = min(float(xp.finfo(gradients.dtype).max), 1e200)
    good = xp.isfinite(values) & (squares < limit)
    if xp is np and good.all():
        return values, gradients
    return xp.where(good, values, -xp.inf), xp.where(good[:, None], gradients, 0)
