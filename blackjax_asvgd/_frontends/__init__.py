"""Reading a user's model into a problem."""

from blackjax_asvgd._frontends.functions import RowDensity, RowFunction
from blackjax_asvgd._frontends.logdensity import read_logdensity
from blackjax_asvgd._frontends.numpyro.predictive import Fitted, Simulation, simulate
from blackjax_asvgd._frontends.positions import Positions, SitePositions
from blackjax_asvgd._frontends.problem import AxisNames, Problem
from blackjax_asvgd._frontends.readers import Reader, is_built_on_pymc, open_model
from blackjax_asvgd._frontends.room import keeps_pointwise, room_for_a_draw
