"""The parts of :func:`blackjax_asvgd.sample`'s recipe, to compose with the kernel.

They work on flat clouds: N x d arrays with one particle a row.
"""

from blackjax_asvgd.adaptation._flow import adaptive_step, default_kernel
from blackjax_asvgd.adaptation._moments import has_settled
from blackjax_asvgd.adaptation._refresh import refresh
from blackjax_asvgd.adaptation._start import find_start
from blackjax_asvgd.adaptation._whitening import Whitening, estimate_whitening

__all__ = [
    "Whitening",
    "adaptive_step",
    "default_kernel",
    "estimate_whitening",
    "find_start",
    "has_settled",
    "refresh",
]
