"""Accelerated Stein variational gradient descent for BlackJAX, NumPyro and ArviZ."""

from blackjax_asvgd import adaptation, damping, kernels, plots
from blackjax_asvgd._algorithm import asvgd
from blackjax_asvgd._compare import compare
from blackjax_asvgd._discrepancy import kernel_stein_discrepancy
from blackjax_asvgd._engine.verdict import ConvergenceWarning
from blackjax_asvgd._predictive import add_posterior_predictive, add_prior_predictive
from blackjax_asvgd._sample import sample, sample_logdensity
from blackjax_asvgd._step import ASVGDInfo, ASVGDState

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
