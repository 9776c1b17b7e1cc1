"""ASVGD with nothing to tune, as one traced program. Start at ``step.py``."""

from blackjax_asvgd._adaptive.force import misfits_of
from blackjax_asvgd._adaptive.interface import adaptive_asvgd
from blackjax_asvgd._adaptive.resampling import ResampleInfo, resample
from blackjax_asvgd._adaptive.settling import violations
from blackjax_asvgd._adaptive.state import (
    AdaptiveASVGDInfo,
    AdaptiveASVGDState,
    first_state,
)
from blackjax_asvgd._adaptive.step import accelerate, adaptive_transition
