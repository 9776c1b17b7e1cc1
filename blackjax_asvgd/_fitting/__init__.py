"""Fitting a Gaussian to a target. Most of it works on NumPy and JAX arrays alike."""

from blackjax_asvgd._fitting.axes import along_both, overlaps_of, unit_axes
from blackjax_asvgd._fitting.gaussians import (
    Fit,
    antithetic_noise,
    diagonal_gaussian,
    elbo_of,
    fit_noise,
    newton_step,
    refine,
    score_points,
)
from blackjax_asvgd._fitting.lbfgs import (
    Ascent,
    Climbed,
    Evaluate,
    ascend,
    climb,
    climb_to_end,
    mark_failures,
    set_out,
)
from blackjax_asvgd._fitting.whitening import (
    Whitening,
    damped_whitening,
    estimate_whitening,
    geometric_mean,
    padded,
    top_directions,
    whitening_rank,
)

__all__ = [
    "Ascent",
    "Climbed",
    "Evaluate",
    "Fit",
    "Whitening",
    "along_both",
    "antithetic_noise",
    "ascend",
    "climb",
    "climb_to_end",
    "damped_whitening",
    "diagonal_gaussian",
    "elbo_of",
    "estimate_whitening",
    "fit_noise",
    "geometric_mean",
    "mark_failures",
    "newton_step",
    "overlaps_of",
    "padded",
    "refine",
    "score_points",
    "set_out",
    "top_directions",
    "unit_axes",
    "whitening_rank",
]
