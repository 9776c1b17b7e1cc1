"""Each mode's share of the draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._recipe.modes.bridge import Mass
from blackjax_asvgd._recipe.walkers.visit import Sampled
from blackjax_asvgd._run import Draws, Run, Settings

# A part with less than about this share of the mass can go unseen.
_MIN_ERROR = 0.001
_MAX_ERROR = 100.0  # nats: it stands for "unknown"


def weights_of(masses: Sequence[Mass]) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and their standard errors, which may be far larger than they are."""
    logs, errors = np.transpose(masses)
    weights, errors = softmax(logs), np.clip(errors, _MIN_ERROR, _MAX_ERROR)
    shifted = softmax(logs + np.multiply.outer([-1, 1], np.diag(errors)), axis=-1)
    changes = np.abs(shifted - weights).max(axis=0)
    return weights, np.minimum(np.linalg.norm(changes, axis=0), 1)


def total_of(masses: Sequence[Mass]) -> Mass:
    logs, errors = np.transpose(masses)
    error = np.linalg.norm(softmax(logs) * np.minimum(errors, _MAX_ERROR))
    return Mass(float(logsumexp(logs)), float(np.hypot(error, _MIN_ERROR)))


def with_shared_draws(
    rng: np.random.Generator,
    run: Run,
    histories: Sequence[Draws],
    weights: np.ndarray,
    settings: Settings,
) -> Run:
    """Every chain gets each mode's share to within a draw, in a random order."""
    num_chains, dimension = settings.num_chains, histories[0].position.shape[-1]
    labels = np.repeat(np.arange(len(weights)), _rounded(weights, settings.num_draws))
    modes = rng.permuted(labels.reshape(-1, num_chains).T, axis=1)
    draws = Draws(np.empty((*modes.shape, dimension)), np.empty(modes.shape))
    for mode, history in enumerate(histories):
        for whole, part in zip(draws, history, strict=True):
            by_chain = part.reshape(num_chains, -1, *part.shape[2:])
            for row, own, is_in in zip(whole, by_chain, modes == mode, strict=True):
                row[is_in] = own[evenly(len(own), is_in.sum())]
    return replace(run, draws=draws, modes=modes)


def with_divergences(run: Run, modes: Sequence[Sampled], num_chains: int) -> Run:
    """For draws that were taken from these walkers."""
    diverging = np.zeros_like(run.is_in(0))
    for mode, sampled in enumerate(modes):
        for chain, is_in in enumerate(run.is_in(mode)):
            diverging[chain, is_in] = sampled.diverging(num_chains, chain, is_in.sum())
    return replace(run, diverging=diverging)


def _rounded(weights: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers with this total, by the largest remainders."""
    counts, remainders = np.divmod(weights * total, 1)
    counts[np.argsort(-remainders, kind="stable")[: total - int(counts.sum())]] += 1
    return counts.astype(int)
