"""Reading a user's model into a problem."""

from blackjax_asvgd._frontends.logdensity import from_logdensity
from blackjax_asvgd._frontends.named import NamedDensity
from blackjax_asvgd._frontends.numpyro.predictive import Fitted, Simulation, simulate
from blackjax_asvgd._frontends.problem import AxisNames, Problem
from blackjax_asvgd._frontends.readers import Reader, is_built_on_pymc, open_model
from blackjax_asvgd._frontends.room import keeps_pointwise, room_for_a_draw

__all__ = [
    "AxisNames",
    "Fitted",
    "NamedDensity",
    "Problem",
    "Reader",
    "Simulation",
    "from_logdensity",
    "is_built_on_pymc",
    "keeps_pointwise",
    "open_model",
    "room_for_a_draw",
    "simulate",
]
