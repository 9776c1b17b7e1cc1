"""Convergence diagnostics, mostly ArviZ's, for the features that mix worst."""

from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import load_arviz

# ArviZ would take seconds for thousands of features, so cheap scores pick suspects.
_SUSPECTS = 3  # by each of the scores
_CLIP = 3.0  # sds, so that the scores are nearly as robust as ranks
_SUPERCHAINS = 4
_TAILS = 0.05, 0.95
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


def diagnose(history: np.ndarray, has_moved: np.ndarray) -> Diagnostics:
    """For walkers x moves x features, and whether each of those moves was accepted."""
    arviz = load_arviz()
    best = Diagnostics(np.inf, np.inf, 1.0, False, 1.0)  # type: ignore[arg-type]
    diagnostics = Diagnostics(*(np.full(history.shape[-1], value) for value in best))
    for feature in _suspects(history):
        values = history[..., feature]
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


def _suspects(history: np.ndarray) -> list[int]:
    """The features whose values or sizes have the longest memory."""
    centred = (history - history.mean(axis=(0, 1))).astype(np.float32)
    standard = np.clip(centred / (centred.std(axis=(0, 1)) + 1e-30), -_CLIP, _CLIP)
    suspects = []
    for values in (standard, np.abs(standard)):
        values = values - values.mean(axis=(0, 1))
        variance = np.einsum("wtf,wtf->f", values, values) + 1e-30
        next_move = np.einsum("wtf,wtf->f", values[:, 1:], values[:, :-1])
        whole_walk = np.sum(values.mean(axis=1) ** 2, axis=0)
        for score in (next_move, whole_walk):
            suspects += np.argsort(-score / variance)[:_SUSPECTS].tolist()
    return sorted(set(suspects))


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
