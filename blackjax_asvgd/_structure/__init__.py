"""A hierarchical model's scales and effects, and coordinates that follow the scales."""

from blackjax_asvgd._structure.conditional import Conditional
from blackjax_asvgd._structure.fitting import fit_conditional
from blackjax_asvgd._structure.terms import Terms
