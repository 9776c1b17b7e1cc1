"""The stages of ``sample``. Each method's list of them is in ``methods.py``."""

from blackjax_asvgd._recipe.clouds import whiten, whitening_of
from blackjax_asvgd._recipe.coordinates.base import density_through
from blackjax_asvgd._recipe.hmc.moves import Density
from blackjax_asvgd._recipe.parts import adaptive_step, default_kernel, refresh
from blackjax_asvgd._recipe.recipe import EXTERNAL, METHODS, Recipe, is_default
from blackjax_asvgd._recipe.search.paths import find_start
from blackjax_asvgd._recipe.search.structure import FindStructure, Found
from blackjax_asvgd._recipe.widths import is_cheap

__all__ = [
    "EXTERNAL",
    "METHODS",
    "Density",
    "FindStructure",
    "Found",
    "Recipe",
    "adaptive_step",
    "default_kernel",
    "density_through",
    "find_start",
    "is_cheap",
    "is_default",
    "refresh",
    "whiten",
    "whitening_of",
]
