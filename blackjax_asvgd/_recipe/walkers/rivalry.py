"""Choosing between conditional coordinates and the others, by how the walkers mix."""

import numpy as np

from blackjax_asvgd._recipe.coordinates.base import as_draws
from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.walkers.tuning import Autocorrelations, retune
from blackjax_asvgd._run import Draws

_DEAR = 200  # gradients for an effective draw, below which no trial would pay
_TUNING_MOVES, _MOVES = 4, 10  # for the step size, and then for the price


def with_the_better_side(
    rng: np.random.Generator,
    job: Job,
    walkers: Walkers,
    history: Draws,
    price: float = 0,
) -> Walkers:
    """If ``walkers``, as tuned to their ``history``, are slow, try the other side.

    A long history gives a truer ``price`` of an effective draw than one move does.
    """
    # Steps that were halved for a neck would double the other side's price too.
    dear = _DEAR * (2 if walkers.has_halved_steps() else 1)
    if job.conditional is None or (price or _price(job, walkers, history)) < dear:
        return walkers
    other = AS_WRITTEN if walkers.coordinates is job.conditional else job.conditional
    rival = retune(job, walkers._replace(coordinates=other, largest_size=1), history)
    if rival.cloud is walkers.cloud:  # it could not be tuned
        return walkers
    trials = []
    for each in (walkers, rival):
        walk = job.walk(rng, each, _TUNING_MOVES + _MOVES)
        late = walk.history.take(np.s_[:, _TUNING_MOVES:])
        price = _price(job, walk.walkers, as_draws(each.coordinates, late))
        trials.append((np.nan_to_num(price, nan=np.inf), walk.walkers))
    return min(trials, key=lambda trial: trial[0])[1]


def _price(job: Job, walkers: Walkers, history: Draws) -> float:
    """Gradients for an effective draw of the slowest coordinate."""
    correlation = Autocorrelations.of(history, job.settings.num_chains).slowest
    return walkers.steps_per_move() * (1 + correlation) / max(1 - correlation, 1e-6)
