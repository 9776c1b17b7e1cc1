"""The stages of ``sample``. Each method's list of them is in ``methods.py``."""

from blackjax_asvgd._recipe.clouds import whiten, whitening_of
from blackjax_asvgd._recipe.coordinates.base import density_through
from blackjax_asvgd._recipe.held_out import HeldOut, bridged, plain_mean
from blackjax_asvgd._recipe.recipe import EXTERNAL, METHODS, Recipe, is_default
from blackjax_asvgd._recipe.search.paths import find_start
from blackjax_asvgd._recipe.search.structure import FindStructure, Found
from blackjax_asvgd._recipe.widths import is_cheap
