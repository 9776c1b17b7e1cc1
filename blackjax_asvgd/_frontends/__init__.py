"""Reading a user's model into a problem."""

from blackjax_asvgd._frontends.logdensity import from_logdensity
from blackjax_asvgd._frontends.numpyro.predictive import Fitted, Simulation, simulate
from blackjax_asvgd._frontends.problem import AxisNames, Problem
from blackjax_asvgd._frontends.readers import is_built_on_pymc, open_model

__all__ = [
    "AxisNames",
    "Fitted",
    "Problem",
    "Simulation",
    "from_logdensity",
    "is_built_on_pymc",
    "open_model",
    "simulate",
]
