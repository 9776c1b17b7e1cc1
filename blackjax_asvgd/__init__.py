"""Accelerated Stein variational gradient descent for BlackJAX, NumPyro and ArviZ."""

from blackjax_asvgd import adaptation, damping, kernels
from blackjax_asvgd._algorithm import asvgd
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
    "damping",
    "kernels",
    "sample",
    "sample_logdensity",
]
