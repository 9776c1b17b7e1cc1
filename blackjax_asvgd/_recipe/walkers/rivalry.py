"""Choosing between conditional coordinates and the others, by how the walkers mix."""

import numpy as np

from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._recipe.walkers.tuning import Autocorrelations, retune
from blackjax_asvgd._run import Cost, Draws

_DEAR = 200  # gradients for an effective draw, below which no trial would pay
_TUNING_MOVES, _MOVES = 4, 10


def with_the_better_side(
    rng: np.random.Generator,
    job: Job,
    walkers: Walkers,
    history: Draws,
    price: float = 0,
) -> tuple[Walkers, Cost]:
    """If ``walkers``, as tuned to their ``history``, are slow, try the other side.

    A long history gives a truer ``price`` of an effective draw than one move does.
    """
    if not job.home.is_conditional or (price or _price(job, walkers, history)) < _DEAR:
        return walkers, Cost()
    form = job.coordinates.as_written if walkers.form.is_conditional else job.home
    rival, cost = retune(job, walkers._replace(form=form), history)
    if rival.cloud is walkers.cloud:  # it could not be tuned
        return walkers, cost
    trials = []
    for each in (walkers, rival):
        walk = job.walk(rng, each, _TUNING_MOVES + _MOVES)
        late = walk.history.take(np.s_[:, _TUNING_MOVES:])
        price = _price(job, walk.walkers, job.coordinates.to_model(late, each.form))
        trials.append((np.nan_to_num(price, nan=np.inf), walk.walkers))
        cost = cost.plus(walk.cost)
    return min(trials, key=lambda trial: trial[0])[1], cost


def _price(job: Job, walkers: Walkers, history: Draws) -> float:
    """Gradients for an effective draw of the slowest coordinate."""
    correlation = Autocorrelations.of(history, job.settings.num_chains).slowest
    return walkers.steps_per_move() * (1 + correlation) / max(1 - correlation, 1e-6)
