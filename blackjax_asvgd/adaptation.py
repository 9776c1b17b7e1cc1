"""The parts of :func:`blackjax_asvgd.sample`'s recipe, to compose with the kernel.

They work on flat clouds: N x d arrays with one particle a row.
"""

from blackjax_asvgd._checks import has_settled
from blackjax_asvgd._recipe import (
    Whitening,
    adaptive_step,
    default_kernel,
    estimate_whitening,
    find_start,
    refresh,
)

__all__ = [
    "Whitening",
    "adaptive_step",
    "default_kernel",
    "estimate_whitening",
    "find_start",
    "has_settled",
    "refresh",
]
