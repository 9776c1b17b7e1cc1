"""How far to step, in white coordinates."""

import math
from typing import Any

from blackjax_asvgd._basics import namespace

_MAX_STEP_SIZE = 1.0  # exact on a normal target, so no more can help


def next_step_size(step_size: Any, momenta: Any, changes: Any) -> Any:
    """Half the secant |moves| / |changes in the force|, but at most 10% more."""
    xp = namespace(momenta)
    moved, changed = step_size**0.5 * xp.linalg.norm(momenta), xp.linalg.norm(changes)
    secant = xp.clip(0.5 * moved / changed, 0.1 * step_size, 1.1 * step_size)
    is_informative = (moved > 0) & (changed > 0)
    return xp.where(is_informative, xp.minimum(secant, _MAX_STEP_SIZE), step_size)


def limited(momenta: Any, h: Any) -> Any:
    """Momenta that move no particle further than half of the cloud's radius."""
    xp, limit = namespace(momenta), math.sqrt(momenta.shape[-1]) / 2
    lengths = h * xp.linalg.norm(momenta, axis=-1, keepdims=True)
    return momenta * (limit / xp.maximum(lengths, limit))
