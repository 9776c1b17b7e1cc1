"""Matrix products, in which a GPU rounds float32 to 10 bits unless asked not to."""

from typing import Any

import jax


def full_precision(asked: str | None = None) -> Any:
    """A context or a decorator. ``asked`` is the user's setting, for their own code."""
    return jax.default_matmul_precision(asked or "highest")
