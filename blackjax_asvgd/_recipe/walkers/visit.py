"""A visit: all that the walkers of one mode have done so far."""

from typing import NamedTuple

import numpy as np

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._checks import Diagnostics, Reference, Tally, turned_back
from blackjax_asvgd._recipe.hmc.walkers import Walkers
from blackjax_asvgd._run import Cost, Draws, Settings

_NO_COST = Cost()


class RunawayError(ArithmeticError):
    """The walkers left every bound, as on an improper posterior."""


class Sampled(NamedTuple):
    """What warm walkers have gathered."""

    walkers: Walkers
    history: Draws  # (walker, kept move, ...), in the model's coordinates
    has_moved: np.ndarray  # (walker, kept move): whether the move was accepted
    has_diverged: np.ndarray  # likewise
    divergences: np.ndarray  # likewise: the walker's so far, in any moves
    thinning: int  # moves for each that is kept
    moves_wanted: int  # before the next look at the diagnostics
    tally: Tally
    sequential: int  # gradients in a row, for this history
    diagnostics: Diagnostics | None = None  # at the last look
    reference: Reference | None = None  # at the end

    @property
    def num_moves(self) -> int:
        return self.history.position.shape[1] * self.thinning

    def diverging(self, num_chains: int, chain: int, count: int) -> np.ndarray:
        """For draws taken evenly: whether their walker diverged since its last one."""
        so_far = self.divergences.reshape(num_chains, -1)[chain]
        picks = evenly(len(so_far), count)
        is_first = np.diff(picks // self.divergences.shape[1], prepend=-1) > 0
        return np.where(is_first, so_far[picks], np.diff(so_far[picks], prepend=0)) > 0

    def turned_back(self, margin: float = 0) -> np.ndarray:
        """By coordinate, the share of the draws that a neck may have cost."""
        assert self.diagnostics
        rate = self.tally.divergent / self.diagnostics.ess.min()
        return turned_back(self.history.position, self.has_diverged, rate, margin)


class Visit(NamedTuple):
    hill: int  # its number
    share: float  # of the mass: a guess
    walkers: Walkers  # as far as the warm-up has tuned them
    cost: Cost = _NO_COST
    windows: int = 0  # of the warm-up, so far
    is_warm: bool = False
    sampled: Sampled | None = None
    has_a_territory: bool = False  # from its beginning
    asked: float = 0  # the user's `min_ess`, once the walkers have gone on for it

    @property
    def is_over(self) -> bool:
        return self.sampled is not None and self.sampled.reference is not None

    @property
    def ess(self) -> float:
        """The least of any feature, at the last look."""
        assert self.sampled and self.sampled.diagnostics
        return self.sampled.diagnostics.ess.min()

    def falls_short(self, min_ess: float) -> bool:
        """Whether it has ended below that, without having tried for as much."""
        return min_ess > max(self.asked, self.ess)

    def reopened(self, min_ess: float) -> "Visit":
        assert self.sampled
        sampled = self.sampled._replace(reference=None)
        return self._replace(sampled=sampled, asked=min_ess)


def gather(history: Draws, settings: Settings) -> Draws:
    """Each chain's draws, taken evenly from the history of its own walkers."""
    position, logdensity = history
    by_chain = position.reshape(settings.num_chains, -1, position.shape[-1])
    levels = logdensity.reshape(settings.num_chains, -1)
    return Draws(by_chain.astype(float, copy=False), levels).filled(
        settings.num_particles
    )
