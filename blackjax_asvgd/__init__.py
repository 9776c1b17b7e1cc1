"""Accelerated Stein variational gradient descent for BlackJAX, NumPyro and ArviZ."""

from blackjax_asvgd import _old_names, adaptation, damping, kernels, plots
from blackjax_asvgd._algorithm import ASVGDInfo, ASVGDState, asvgd
from blackjax_asvgd._api import (
    add_posterior_predictive,
    add_prior_predictive,
    compare,
    sample,
    sample_logdensity,
)
from blackjax_asvgd._checks import ConvergenceWarning, kernel_stein_discrepancy

_old_names.register()

__all__ = [
    "ASVGDInfo",
    "ASVGDState",
    "ConvergenceWarning",
    "adaptation",
    "add_posterior_predictive",
    "add_prior_predictive",
    "asvgd",
    "compare",
    "damping",
    "kernel_stein_discrepancy",
    "kernels",
    "plots",
    "sample",
    "sample_logdensity",
]
