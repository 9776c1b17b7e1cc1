"""The stages of ``sample``. Each method's list of them is in ``methods.py``."""

from blackjax_asvgd._fitting import Whitening, estimate_whitening
from blackjax_asvgd._recipe.methods import EXTERNAL, METHODS, Recipe
from blackjax_asvgd._recipe.moves.langevin import ula_step, uld_step
from blackjax_asvgd._recipe.moves.refresh import refresh
from blackjax_asvgd._recipe.moves.trajectory import Density
from blackjax_asvgd._recipe.moves.white_kernel import adaptive_step, default_kernel
from blackjax_asvgd._recipe.search.paths import find_start
from blackjax_asvgd._recipe.whitening import whiten, whitening_of
from blackjax_asvgd._recipe.widths import is_cheap

__all__ = [
    "EXTERNAL",
    "METHODS",
    "Density",
    "Recipe",
    "Whitening",
    "adaptive_step",
    "default_kernel",
    "estimate_whitening",
    "find_start",
    "is_cheap",
    "refresh",
    "ula_step",
    "uld_step",
    "whiten",
    "whitening_of",
]
