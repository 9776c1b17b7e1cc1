"""The paper's algorithm. Its five steps are in ``step.py``."""

from blackjax_asvgd._algorithm.damping import (
    Damping,
    Decision,
    check_damping,
    constant,
    restart,
)
from blackjax_asvgd._algorithm.interface import asvgd, with_gradient
from blackjax_asvgd._algorithm.kernels import (
    Kernel,
    bilinear,
    coordinatewise,
    gaussian,
    inverse_multiquadric,
    weighted_sum,
)
from blackjax_asvgd._algorithm.lines import Features, Line, feature_weights
from blackjax_asvgd._algorithm.state import ASVGDInfo, ASVGDState, at_rest
from blackjax_asvgd._algorithm.step import move, step
