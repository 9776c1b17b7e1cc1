"""Accelerated Stein variational gradient descent for BlackJAX, NumPyro and ArviZ."""

from blackjax_asvgd import damping, kernels
from blackjax_asvgd._algorithm import asvgd
from blackjax_asvgd._step import ASVGDInfo, ASVGDState

__all__ = ["ASVGDInfo", "ASVGDState", "asvgd", "damping", "kernels"]
