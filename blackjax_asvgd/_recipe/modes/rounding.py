"""What float32's rounding does to the evidence.

Large terms can cancel inside a log density, and leave it wrong by several nats. If that
is the same everywhere the draws do not show it, so it is measured in float64.
"""

import math

import jax
import numpy as np
from scipy.special import logsumexp

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._devices import Batched
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.modes.bridge import Mass
from blackjax_asvgd._run import Draws

_MAX_DRAWS = 512  # the rounding hardly varies between them


def rounding_correction(job: Job, draws: Draws) -> Mass:
    """What to add to the log evidence, by importance sampling."""
    if job.target.centre.dtype == np.float64:
        return Mass(0.0, 0.0)
    rows = np.concatenate(draws.position).astype(job.target.centre.dtype)
    rows = rows[evenly(len(rows), min(len(rows), _MAX_DRAWS))]
    rounded = job.density(rows).logdensity
    with jax.enable_x64():
        example = rows[0].astype(float)
        program = job.target.density.promoted(example).select(lambda pair: pair[0])
        exact = Batched(program, example, min(len(rows), program.block_size()))(rows)
    job.meter.add(len(rows))
    gaps = exact - rounded
    if not np.isfinite(gaps).all():
        return Mass(0.0, math.inf)
    log = float(logsumexp(gaps)) - math.log(len(rows))
    return Mass(log, np.exp(gaps - log).std() / math.sqrt(len(rows)))
