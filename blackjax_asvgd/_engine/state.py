"""The state of a run between rounds. It is all that a checkpoint holds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd.adaptation import Whitening, estimate_whitening
from blackjax_asvgd.adaptation._moments import Moments


class Cloud(NamedTuple):
    """On the host, NumPy arrays with a chain axis and a particle axis first."""

    position: Any
    logdensity: Any
    gradient: Any

    def whiten(self, whitening: Whitening) -> "Cloud":
        return self._map(whitening.to_white, whitening.gradient_to_white)

    def unwhiten(self, whitening: Whitening) -> "Cloud":
        return self._map(whitening.to_position, whitening.gradient_to_position)

    def estimate_whitening(self, dtype: Any) -> Whitening:
        """Rounded to the model's dtype, so that host and device apply the same map."""
        whitening = estimate_whitening(self.position, self.gradient)
        return Whitening(*(array.astype(dtype).astype(float) for array in whitening))

    def is_bounded(self) -> bool:
        return all((np.abs(array) < 1e30).all() for array in self)

    def _map(self, move: Callable[..., Any], pull: Callable[..., Any]) -> "Cloud":
        logdensity = self.logdensity.astype(float)
        return Cloud(move(self.position), logdensity, pull(self.gradient))


class Probe(NamedTuple):
    """What exact MCMC from the method's cloud has found so far."""

    walkers: Cloud
    moments: Moments  # over the sweeps since the walkers last drifted
    memory_moves: int  # that the walkers took to forget, in the last sweep
    num_gradients: int  # in a row, over all sweeps
    drift: np.ndarray  # (d + 1,): the last change, over what is allowed
    memory: np.ndarray  # (d + 1,): the correlation over a sweep, over what is allowed
    # (4,): moves, hopeless moves, careful moves, and careful moves that met NaN
    tally: np.ndarray


@dataclass(frozen=True)
class Run:
    stage: str  # "transport", "probe", "polish", and then "done" or "diverged"
    cloud: Cloud  # the result so far, in unconstrained coordinates
    whitening: Whitening
    optima: (
        np.ndarray
    )  # (any, d): where the start found mass; in the end, unreached mass
    num_gradients: int
    num_sequential: int
    num_nonfinite: int
    num_rounds: int = 0
    num_steps: int = 0
    polish_steps: int = 0  # of those that the result went through after exact moves
    leapfrog_size: float = 0.5
    probe: Probe | None = None
    carry: dict[str, np.ndarray] = field(default_factory=dict)  # the method's own
    trace: dict[str, np.ndarray] = field(default_factory=dict)  # (chain, step)
    paths: tuple[np.ndarray, ...] = ()  # recorded positions

    def charge(self, total: Any, sequential: Any, nonfinite: Any = 0) -> "Run":
        """Add gradient evaluations, and particles that met NaN or infinity."""
        return replace(
            self,
            num_gradients=self.num_gradients + int(total),
            num_sequential=self.num_sequential + int(sequential),
            num_nonfinite=self.num_nonfinite + int(nonfinite),
        )

    def log_step(self, white: Cloud, record_every: int | None, **stats: Any) -> "Run":
        """Count a step that led to ``white``. ``stats`` are by chain."""
        stats["lp"] = white.logdensity.mean(axis=1, dtype=float)
        stats["gradient_evaluations"] = self.num_gradients
        trace = {}
        for name, value in stats.items():
            column = np.broadcast_to(value, len(white.position))[:, None]
            trace[name] = np.hstack([self.trace.get(name, column[:, :0]), column])
        num_steps, paths = self.num_steps + 1, self.paths
        if record_every and num_steps % record_every == 0:
            paths += (self.whitening.to_position(white.position),)
        return replace(self, num_steps=num_steps, trace=trace, paths=paths)
