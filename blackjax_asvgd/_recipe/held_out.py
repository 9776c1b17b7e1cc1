"""The log predictive density of a row that a refit has left out.

It is log E[exp(l)], for the row's log-likelihood l. At an outlier that mean rests on a
few draws, and mostly comes out too low. But it is also the ratio of two masses: of the
posterior with the row, and without. So bridge sampling can measure it from draws of
both, and where they lie far apart, through posteriors that give the row a part weight.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from blackjax_asvgd._basics import evenly, map_rows
from blackjax_asvgd._devices import Batched, Program
from blackjax_asvgd._recipe.modes.bridge import Mass, bridge
from blackjax_asvgd._recipe.refits import Refits
from blackjax_asvgd._run import Run

_GOAL = 0.1  # nats: a standard error, which is far below that of any elpd
_MAX_REFITS = 8  # for the bridges of one fold together
_GROUPS = 32  # of neighbouring draws, whose scatter gives a bridge's error
_AT_ONCE = 256  # draws, whose terms for all the rows are held at a time
_AS_WANTED = 0.02  # in sds: above rounding, and too little to bias a bridge


class HeldOut:
    def __init__(self, refits: Refits, terms: Program) -> None:
        """``terms`` gives l for all rows, from their weights and a position."""
        self._refits, target = refits, refits.job.target
        ones = np.ones(target.num_rows, target.centre.dtype)
        size = min(_AT_ONCE, terms.block_size())
        self._terms = Batched(terms, target.centre, size, ones)

    def terms(self, weights: np.ndarray, rows: Any, position: np.ndarray) -> np.ndarray:
        """Draws x rows."""
        of_all = self._terms.given(weights)
        (some,) = map_rows(lambda x: [of_all(x)[:, rows]], [position], _AT_ONCE, False)
        return some.astype(float)

    def measure(
        self, weights: np.ndarray, run: Run, refit: Callable[[np.ndarray], Run]
    ) -> tuple[np.ndarray, ...]:
        """For the rows of weight 0: l by chain and draw, the elpd, and its error."""
        rows, budget = np.flatnonzero(weights == 0), iter(range(_MAX_REFITS))

        def at(row: int, weight: float) -> np.ndarray | None:
            other = np.where(np.arange(len(weights)) == row, weight, weights)
            is_the_fit = other.min() == 1
            if not (is_the_fit or next(budget, None) is not None):
                return None
            if not self._adds(weights, other, row):
                return None
            position = self._refits.position if is_the_fit else _pooled(refit(other))
            return self.terms(weights, row, position)

        terms = self.terms(weights, rows, _pooled(run))
        found = np.reshape([*map(plain_mean, terms.T)], (-1, 2))
        for n in np.argsort(-found[:, 1]):
            found[n] = bridged(terms[:, n], partial(at, rows[n]))
        return terms.reshape(*run.is_in(0).shape, len(rows)), *found.T

    def _adds(self, old: np.ndarray, new: np.ndarray, row: int) -> bool:
        """Whether the row's new weight adds so much of its l to the log density.

        It does not in a scaled site, or as a part weight where states are summed out.
        """
        job, position = self._refits.job, self._refits.position
        some = position[evenly(len(position), job.widths.walkers)]
        before, after = (job.weighted(w).density(some).logdensity for w in (old, new))
        wanted = new[row] * self.terms(old, row, some)
        return np.median(np.abs(after - before - wanted)) < _AS_WANTED * np.std(wanted)


def _pooled(run: Run) -> np.ndarray:
    assert run.draws is not None
    return np.concatenate(run.draws.position)


def plain_mean(terms: np.ndarray) -> Mass:
    """From l at the refit's draws."""
    variance = np.sum(softmax(terms) ** 2) - 1 / terms.size
    return Mass(logsumexp(terms, b=1 / terms.size), math.sqrt(max(variance, 0)))


def bridged(terms: np.ndarray, at: Callable[[float], np.ndarray | None]) -> Mass:
    """``at`` gives l at draws for which the row has some weight, as long as it can."""
    known, weight, best = {0.0: terms}, 1.0, plain_mean(terms)
    while not best.error < _GOAL and (new := at(weight)) is not None:
        count = min(_GROUPS, new.size)
        known[weight] = new.ravel()[: new.size // count * count].reshape(count, -1)
        spans = [*pairwise(sorted(known))]
        logs, errors = np.transpose(
            [bridge((b - a) * known[b], (b - a) * known[a].ravel()) for a, b in spans]
        )
        best = Mass(logs.sum(), float(np.linalg.norm(errors)))
        weight = sum(spans[errors.argmax()]) / 2
    return best
