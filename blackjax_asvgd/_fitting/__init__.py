"""Fitting a Gaussian to a target. Most of it works on NumPy and JAX arrays alike."""

from blackjax_asvgd._fitting.axes import overlaps_of, unit_axes
from blackjax_asvgd._fitting.gaussians import (
    Fit,
    antithetic_noise,
    diagonal_gaussian,
    elbo_of,
    fit_noise,
    refine,
)
from blackjax_asvgd._fitting.lbfgs import Ascent, climb, climb_to_end, set_out
from blackjax_asvgd._fitting.start import (
    SCORING_DRAWS,
    Scored,
    best_along_paths,
    repair,
    score,
    to_next_stop,
    unscored,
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
