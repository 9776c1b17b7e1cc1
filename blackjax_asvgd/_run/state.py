"""The state of a run between rounds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import evenly, namespace

_RUNAWAY = 1e30  # well below float32's largest number
Attribute = str | float | list[float]


class Cloud(NamedTuple):
    """On the host, with a chain axis and a particle axis first."""

    position: np.ndarray  # (..., d)
    logdensity: np.ndarray  # (...)
    gradient: np.ndarray  # (..., d)

    def take(self, index: Any) -> "Cloud":
        """Index the leading axes."""
        return Cloud(*(array[index] for array in self))

    def last(self) -> "Cloud":
        """Of walkers x moves. It is a copy, so that the others can be freed."""
        return Cloud(*(array[:, -1].copy() for array in self))

    def reshape(self, *shape: int) -> "Cloud":
        """Give the leading axes another shape."""
        rows = (*shape, self.position.shape[-1])
        return Cloud(
            self.position.reshape(rows),
            self.logdensity.reshape(shape),
            self.gradient.reshape(rows),
        )

    def where(self, condition: np.ndarray, other: "Cloud") -> "Cloud":
        """Its own rows where the condition holds, and elsewhere the other's."""
        where, column = namespace(condition).where, condition[..., None]
        return Cloud(*map(where, (column, condition, column), self, other))

    def is_bounded(self) -> bool:
        return all(a.min() > -_RUNAWAY and a.max() < _RUNAWAY for a in self)


class Draws(NamedTuple):
    """The result so far, in the model's unconstrained coordinates."""

    position: np.ndarray  # (chain, draw, d)
    logdensity: np.ndarray  # (chain, draw)

    @classmethod
    def of(cls, cloud: Cloud) -> "Draws":
        return cls(cloud.position, cloud.logdensity)

    def filled(self, count: int) -> "Draws":
        """``count`` draws a chain, taken evenly from these, or repeating them."""
        picks = evenly(self.position.shape[1], count)
        return Draws(self.position[:, picks], self.logdensity[:, picks])


class Cost(NamedTuple):
    gradients: int = 0
    sequential: int = 0  # the longest chain of gradients that must run in turn
    nonfinite: int = 0  # particles that met NaN or infinity

    def plus(self, other: "Cost") -> "Cost":
        return Cost(*(int(a + b) for a, b in zip(self, other, strict=True)))

    def minus(self, other: "Cost") -> "Cost":
        return self.plus(Cost(*np.negative(other)))


class Verdict(NamedTuple):
    label: str  # "ok", "doubtful", "unchecked", "diverged" or "unfinished"
    details: str

    @property
    def has_posterior(self) -> bool:
        """Whether the method ran to its end."""
        return self.label in ("ok", "doubtful", "unchecked")


@dataclass(frozen=True)
class Run:
    # What any method yields, and any later release can read.
    draws: Draws | None = None  # None until the first particles are there
    modes: np.ndarray | None = None  # (chain, draw): each draw's, if there are several
    diverging: np.ndarray | None = None  # (chain, draw), if they are the walkers' own
    cost: Cost = field(default_factory=Cost)
    num_steps: int = 0
    trace: Mapping[str, np.ndarray] = field(default_factory=dict)  # (chain, step)
    paths: tuple[np.ndarray, ...] = ()  # recorded positions
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    verdict: Verdict | None = None  # setting it ends the run

    # Where this method has got to.
    stage: int = 0
    round: int = 0  # of the stage
    states: Mapping[str, Any] = field(default_factory=dict)  # by the stage's name

    def is_in(self, mode: int) -> np.ndarray:
        """(chain, draw): which draws belong to a mode."""
        assert self.draws is not None
        if self.modes is None:
            return np.full(self.draws.logdensity.shape, mode == 0)
        return self.modes == mode

    def draws_in(self, mode: int) -> Draws:
        """Those of all chains, along one axis."""
        assert self.draws is not None
        if (is_in := self.is_in(mode)).all():  # no copy is needed
            return Draws(*(a.reshape(is_in.size, *a.shape[2:]) for a in self.draws))
        return Draws(*(array[is_in] for array in self.draws))

    def with_draws_in(self, mode: int, draws: Draws) -> "Run":
        assert self.draws is not None
        whole = Draws(*(array.astype(float) for array in self.draws))
        for array, part in zip(whole, draws, strict=True):
            array[self.is_in(mode)] = part
        return replace(self, draws=whole)

    def without_findings(self) -> "Run":
        """Without what was said of its draws."""
        kept = {n: value for n, value in self.attributes.items() if n == "warm_start"}
        return replace(self, modes=None, diverging=None, attributes=kept, verdict=None)

    def unpolished(self) -> "Run":
        """As before the method's first step, but for its draws and its cost."""
        return replace(
            self.without_findings(), num_steps=0, trace={}, paths=self.paths[:1]
        )

    def report(self, **attributes: Attribute) -> "Run":
        """Add to the result's attributes. netCDF stores only text and numbers."""
        return replace(self, attributes={**self.attributes, **attributes})

    def log_step(self, num_chains: int, **stats: Any) -> "Run":
        """Count a step of the method. ``stats`` are numbers, or arrays by chain."""
        trace = {}
        for name, value in stats.items():
            column = np.broadcast_to(value, num_chains)[:, None]
            trace[name] = np.hstack([self.trace.get(name, column[:, :0]), column])
        return replace(self, num_steps=self.num_steps + 1, trace=trace)
