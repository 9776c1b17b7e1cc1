"""Fitting the walkers' map, whitening and trajectories to their history."""

import math
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import map_columns
from blackjax_asvgd._checks import noise_bound
from blackjax_asvgd._fitting import Whitening, estimate_whitening, top_directions
from blackjax_asvgd._recipe.clouds import pruned, rounded, whiten
from blackjax_asvgd._recipe.coordinates.base import Map, is_same_map
from blackjax_asvgd._recipe.coordinates.funnels import (
    MIN_GAIN,
    learn_map,
    loss,
    with_funnel,
)
from blackjax_asvgd._recipe.coordinates.learned import AS_WRITTEN, Learned
from blackjax_asvgd._recipe.hmc.step_size import ACCEPTANCE
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._recipe.job import Job
from blackjax_asvgd._run import Cloud, Draws

_MAX_ROWS = 768  # of a long history, whose gradients must be evaluated again
_MIN_MOVES = 8  # of each walker, since each is centred by itself
_MIN_STRETCH, _MAX_STRETCH = 1.25, 1e6  # as factors either way; less counts as none
# A group's scale moves along a curve that no whitening shows. Beyond this width it is
# held back by the energy, which only a fresh momentum changes, and not by the length.
_MAX_CURVED_WIDTH = 2.0
_SLOW = 0.3  # a correlation from one move to the next, which may betray a funnel


class Autocorrelations(NamedTuple):
    """The largest correlations with the past, beyond noise."""

    next_move: float  # of any coordinate; no length would free the log density's
    half_window: float  # of any feature
    slowest: float  # as `next_move`, but with its noise

    @classmethod
    def of(cls, history: Draws, num_chains: int) -> "Autocorrelations":
        num_walkers, num_moves = history.logdensity.shape
        lags = 1, num_moves // 2

        def correlations(block: np.ndarray) -> list[np.ndarray]:
            x = _centred_by_chain(block, num_chains)
            variance, *covariances = (
                np.einsum("wtf,wtf->f", x[:, :count], x[:, -count:]) / count
                for count in (num_moves - lag for lag in (0, *lags))
            )
            return [covariance / (variance + 1e-300) for covariance in covariances]

        near, far = map_columns(correlations, history)
        near_noise, far_noise = (
            (noise_bound(len(near)) - 1) / math.sqrt(num_walkers * (num_moves - lag))
            for lag in lags
        )
        # A drift that all walkers share shows as a negative correlation.
        slowest = near[:-1].max()
        return cls(slowest - near_noise, np.abs(far).max() - far_noise, slowest)


def retune(
    job: Job, walkers: Walkers, history: Draws, known: Cloud | None = None
) -> Walkers:
    """The walkers at the end of ``history``, which is walkers x moves.

    ``known`` is that history with its gradients, in the walkers' coordinates.
    """
    num_chains, coordinates = job.settings.num_chains, walkers.coordinates
    correlation = Autocorrelations.of(history, num_chains).next_move
    # Outside the warm-up, walkers are tuned again only because they are slow.
    is_slow = known is None or correlation > _SLOW
    if (known := known or _evaluated(job, coordinates, history)) is None:
        return walkers
    if is_slow and job.settings.reparameterize and coordinates is not job.conditional:
        coordinates, known = _with_a_better_map(job, coordinates, history, known)

    is_same = coordinates is walkers.coordinates
    whitening = _fit_whitening(known, walkers.whitening if is_same else None)
    whitening = rounded(whitening, job.target.centre.dtype)
    # An oscillation of width s has the correlation cos(t / s) after a time t, if the
    # move is accepted. Beyond a quarter period, squares and products mix worse.
    if_accepted = np.clip(1 - (1 - correlation) / ACCEPTANCE, -1, 0.99)
    curved = min(walkers.duration / math.acos(if_accepted), _MAX_CURVED_WIDTH)
    straight = _largest_sd(whitening.to_white(known.position), num_chains)
    duration = math.pi / 2 * max(curved, straight, 1)  # a quarter of the period
    tuned = walkers._replace(whitening=whitening, duration=duration, age=0)
    return tuned._replace(cloud=known.last(), coordinates=coordinates)


def past_a_neck(job: Job, walkers: Walkers, history: Draws, scale: int) -> Walkers:
    """With a funnel along that coordinate if one fits, or else with half the steps."""
    old, size = walkers.coordinates, walkers.leapfrog_size / 2
    may_learn = job.settings.reparameterize and len(job.centre) > 1
    if (
        may_learn
        and isinstance(old, Learned)
        and all(funnel.parents[0] != scale for funnel in old.funnels)
        and (known := _evaluated(job, old, history))
    ):
        density, draws = job.moves.through(AS_WRITTEN), known.reshape(-1)
        new, opened = with_funnel(density, old, draws, scale)
        if loss(opened) < loss(draws):
            return retune(job, walkers._replace(coordinates=new), history)
    return walkers._replace(leapfrog_size=size, largest_size=size)


def _evaluated(job: Job, coordinates: Map, history: Draws) -> Cloud | None:
    """Some of its moves, with the last, if their gradients are finite."""
    num_walkers, num_moves = history.logdensity.shape
    count = min(max(_MAX_ROWS // num_walkers, _MIN_MOVES), num_moves)
    sample = history.position[:, np.linspace(0, num_moves - 1, count).astype(int)]
    cloud = job.density(coordinates.from_model(sample), coordinates)
    return cloud if cloud.is_bounded() else None


def _with_a_better_map(
    job: Job, old: Map, history: Draws, known: Cloud
) -> tuple[Map, Cloud]:
    is_plain = is_same_map(old, AS_WRITTEN) and known.logdensity.size <= _MAX_ROWS
    if plain := known if is_plain else _evaluated(job, AS_WRITTEN, history):
        new = learn_map(job.moves.through(AS_WRITTEN), plain.reshape(-1))
        trial = _evaluated(job, new, history) if new.funnels else plain
        if trial and loss(trial) < loss(known) - MIN_GAIN:
            return new, trial
    return old, known


def _fit_whitening(history: Cloud, last: Whitening | None) -> Whitening:
    """Each walker is centred by itself, in case they are apart.

    Directions are found on one half of the walkers, and their stretches measured on
    the other, which leaves out those that are noise. If ``last`` does better on that
    half, as it may with more draws behind it, it is kept.
    """
    training, held_out = history.take(np.s_[::2]), history.take(np.s_[1::2])
    whitening = estimate_whitening(training.position, training.gradient)
    scaled = whiten(
        held_out, whitening._replace(stretch=np.ones_like(whitening.stretch))
    )
    x, g = (
        (array @ whitening.basis).var(axis=1).mean(axis=0) + 1e-300
        for array in (scaled.position, scaled.gradient)
    )
    stretch = np.clip((x / g) ** 0.25, 1 / _MAX_STRETCH, _MAX_STRETCH)
    whitening = pruned(whitening._replace(stretch=stretch), _MIN_STRETCH)
    if last is not None and len(last.stretch) < len(last.scale):
        last = pruned(last, _MIN_STRETCH)  # since each axis costs time in every step
    if last is not None and _fisher_divergence(last, held_out) < _fisher_divergence(
        whitening, held_out
    ):
        return last._replace(shift=whitening.shift)
    return whitening


def _fisher_divergence(whitening: Whitening, history: Cloud) -> float:
    """The Fisher divergence from a standard normal, up to a constant."""
    white = whiten(history, whitening)
    return float(white.position.var(axis=1).sum() + white.gradient.var(axis=1).sum())


def _largest_sd(white: np.ndarray, num_chains: int) -> float:
    """Its direction is found on one half of the walkers, and measured on the other."""
    centred = _centred_by_chain(white, num_chains)
    axes = top_directions(np.concatenate(centred[::2]), 2)
    return float((np.concatenate(centred[1::2]) @ axes).std(axis=0).max())


def _centred_by_chain(history: np.ndarray, num_chains: int) -> np.ndarray:
    by_chain = history.reshape(num_chains, -1, history.shape[-1])
    return (by_chain - by_chain.mean(axis=1, keepdims=True)).reshape(history.shape)
