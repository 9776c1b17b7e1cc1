"""Convergence diagnostics, mostly ArviZ's, for the features that mix worst."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import load_arviz, map_columns

# ArviZ would take seconds for thousands of features, so cheap scores pick suspects.
_SUSPECTS = 3  # by each of the scores
_CLIP = 3.0  # sds, so that the scores are nearly as robust as ranks
_SUPERCHAINS = 4  # groups of walkers, each too short for an R-hat alone
_TAILS = 0.05, 0.95  # ArviZ's usual ones, which its versions ask for differently
_SPLIT_RATIO = 6.0  # walkers that mix have about 0.6
_EDGE = 0.025  # of the draws, on each side


class Diagnostics(NamedTuple):
    """Arrays over the features. Those that were not suspects have the best values."""

    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray  # nested: between groups of walkers
    is_split: np.ndarray  # whether walkers mix, but each about a centre of its own
    # How often moves at the feature's worse edge are accepted, at most.
    edge_acceptance: np.ndarray

    @property
    def ess(self) -> np.ndarray:
        return np.minimum(self.ess_bulk, self.ess_tail)


def diagnose(history: Sequence[np.ndarray], has_moved: np.ndarray) -> Diagnostics:
    """For arrays of walkers x moves x features, and whether each move was accepted."""
    arviz, scores = load_arviz(), map_columns(_memories, history)
    best = Diagnostics(np.inf, np.inf, 1.0, False, 1.0)  # type: ignore[arg-type]
    diagnostics = Diagnostics(*(np.full(len(scores[0]), value) for value in best))
    columns = [x for part in history for x in np.moveaxis(np.atleast_3d(part), 2, 0)]
    for feature in np.unique(np.argsort(np.negative(scores))[:, :_SUSPECTS]):
        values = columns[feature]
        if values.min() == values.max():  # a flat log density, or no move at all
            diagnostics.ess_bulk[feature] = np.inf if has_moved.any() else 1
            continue
        # ArviZ gives NaN where a tail's draws are all the same.
        diagnostics.ess_bulk[feature] = np.fmax(arviz.ess(values, method="bulk"), 1)
        diagnostics.ess_tail[feature] = np.fmax(
            arviz.ess(values, method="tail", prob=_TAILS), 1
        )
        diagnostics.r_hat[feature] = arviz.rhat(values.reshape(_SUPERCHAINS, -1))
        diagnostics.is_split[feature] = _is_split(values)
        diagnostics.edge_acceptance[feature] = _edge_acceptance(values, has_moved)
    return diagnostics


def _memories(history: np.ndarray) -> list[np.ndarray]:
    """Cheap scores of how long each feature's values and sizes are remembered."""
    # A row for each feature, since NumPy is slow along a short last axis.
    centred = history - history.mean(axis=(0, 1))
    standard = np.moveaxis(centred, 2, 0).astype(np.float32, order="C")
    standard /= np.sqrt(_mean_product(standard, standard))[:, None, None] + 1e-30
    np.clip(standard, -_CLIP, _CLIP, out=standard)
    scores = []
    for values in (standard, np.abs(standard)):
        values -= values.mean(axis=(1, 2), keepdims=True)
        variance = _mean_product(values, values) + 1e-30
        next_move = _mean_product(values[..., 1:], values[..., :-1])
        whole_walk = np.mean(values.mean(axis=2) ** 2, axis=1)
        scores += [next_move / variance, whole_walk / variance]
    return scores


def _mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.vecdot(first, second).mean(axis=1) / first.shape[2]


def _is_split(values: np.ndarray) -> bool:
    """Whether the walkers' means differ far more than those of one walker's halves."""
    first, second = (half.mean(axis=1) for half in np.array_split(values, 2, axis=1))
    # Not the largest, since a walker that crosses over now and then changes nothing.
    within = np.quantile(np.abs(first - second), 0.9)
    return bool(within > 0 and np.std(first + second) > _SPLIT_RATIO * within)


def _edge_acceptance(values: np.ndarray, has_moved: np.ndarray) -> float:
    """With two standard errors added."""
    by_value = has_moved.ravel()[np.argsort(values, axis=None)]
    count = int(_EDGE * values.size) + 1
    return min(by_value[:count].mean(), by_value[-count:].mean()) + count**-0.5
