"""A hierarchical model's scales and effects, and coordinates that follow the scales."""

from blackjax_asvgd._structure.bends import Bends
from blackjax_asvgd._structure.blocks import Block, Blocks, Potential
from blackjax_asvgd._structure.conditional import Conditional
from blackjax_asvgd._structure.curves import Curves
from blackjax_asvgd._structure.dense import Dense
from blackjax_asvgd._structure.fitting import fit_conditional
from blackjax_asvgd._structure.terms import Terms
from blackjax_asvgd._structure.walls import Walls
