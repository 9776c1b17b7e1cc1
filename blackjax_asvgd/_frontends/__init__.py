"""Reading a user's model into a problem."""

from blackjax_asvgd._frontends.logdensity import from_logdensity
from blackjax_asvgd._frontends.numpyro.predictive import Fitted, Simulation, simulate
from blackjax_asvgd._frontends.numpyro.reader import ModelReader
from blackjax_asvgd._frontends.problem import AxisNames, Problem

__all__ = [
    "AxisNames",
    "Fitted",
    "ModelReader",
    "Problem",
    "Simulation",
    "from_logdensity",
    "simulate",
]
