"""Kernels for :func:`blackjax_asvgd.asvgd`.

Wherever a kernel is asked for, a symmetric, positive definite function ``k(x, y)`` of
two particles will do too. It is differentiated automatically.
"""

from blackjax_asvgd._algorithm import (
    bilinear,
    coordinatewise,
    gaussian,
    inverse_multiquadric,
    weighted_sum,
)

__all__ = [
    "bilinear",
    "coordinatewise",
    "gaussian",
    "inverse_multiquadric",
    "weighted_sum",
]
