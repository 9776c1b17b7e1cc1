"""Each element of a hierarchical site, as centred as suits it.

The family is that of Gorinova, Moore and Hoffman (2020), and the rule for choosing from
it is WarmupHMC.jl's. See ``Hierarchy`` for the map.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from blackjax_asvgd._devices import Batched
from blackjax_asvgd._recipe.coordinates.base import Coordinates
from blackjax_asvgd._run import Cloud, Draws, Hierarchy, Placed, Target

_CHOICES = np.linspace(1, 0, 11)  # the first is the model as it is written
_MAX_ROWS = 512  # to choose by


class Centredness(NamedTuple):
    values: Any  # (d,), from 0 to 1


class Centring(Coordinates):
    def __init__(self, target: Target, hierarchy: Hierarchy, batch_size: int) -> None:
        members, place = hierarchy
        self._program = place
        self._sites = np.array(target.sites)
        self._names = list(dict.fromkeys(self._sites[members].tolist()))
        self.as_written = Centredness(np.ones_like(target.centre))
        batch_size = min(batch_size, place.block_size())
        self._batched = cache(  # on first use, which may never come
            lambda: Batched(place, target.centre, batch_size, (self.as_written.values,))
        )

    def transform(self, z: Array, form: Centredness) -> tuple[Array, Array]:
        placed = self._program.call(self._program.data, z, form.values)
        return placed.position, placed.log_scale @ (1 - form.values)

    def to_model(self, cloud: Cloud | Draws, form: Centredness) -> Draws:
        placed = self._place(cloud.position, form)
        log_jacobian = placed.log_scale @ (1 - form.values)
        return Draws(placed.position, cloud.logdensity - log_jacobian)

    def from_model(self, position: np.ndarray, form: Centredness) -> np.ndarray:
        return _centre(self._place(position, self.as_written), form.values)

    def choose(
        self,
        last: Centredness,
        history: np.ndarray,
        evaluate: Callable[[Centredness], Cloud | None],
    ) -> Centredness:
        rows = history.reshape(-1, history.shape[-1])
        placed = self._place(rows[:: -(-len(rows) // _MAX_ROWS)], self.as_written)
        values = self.as_written.values.copy()
        for name in self._names:
            own = Placed(*(array[:, self._sites == name] for array in placed))
            values[self._sites == name] = _choose_for_site(own)
        return Centredness(values)

    def describe(self, form: Centredness) -> str:
        parts = []
        for name in self._names:
            own = form.values[self._sites == name]
            if own.min() < 1:
                ends = dict.fromkeys([f"{own.min():.2f}", f"{own.max():.2f}"])
                parts.append(f"{name}: centredness {' to '.join(ends)}")
        return "; ".join(parts) or "none"

    def _place(self, z: np.ndarray, form: Centredness) -> Placed:
        placed = self._batched()(z.reshape(-1, z.shape[-1]), form.values)
        return Placed(*(np.asarray(array, float).reshape(z.shape) for array in placed))


def _choose_for_site(placed: Placed) -> np.ndarray:
    """Each element's best, drawn to the site's best as far as it is only noise."""
    half = len(placed.position) // 2

    def losses(centredness: float) -> list[np.ndarray]:
        """log sd(z) - mean(log dz/dx), on all the draws and on each half."""
        z = _centre(placed, centredness)
        return [
            np.log(z[rows].std(axis=0))
            - (centredness - 1) * placed.log_scale[rows].mean(axis=0)
            for rows in (np.s_[:], np.s_[:half], np.s_[half:])
        ]

    whole, first, second = np.nan_to_num(
        np.stack([*map(losses, _CHOICES)], axis=1), nan=np.inf
    )
    own, shared = _CHOICES[whole.argmin(axis=0)], _CHOICES[whole.sum(axis=1).argmin()]
    disagreement = _CHOICES[first.argmin(axis=0)] - _CHOICES[second.argmin(axis=0)]
    noise = np.mean(disagreement**2) / 2
    trust = max(1 - noise / (np.mean((own - shared) ** 2) + 1e-12), 0)
    return shared + trust * (own - shared)


def _centre(placed: Placed, centredness: Any) -> np.ndarray:
    """x to z: the inverse of ``uncentre``."""
    shrink = np.exp((centredness - 1) * placed.log_scale)
    return shrink * placed.position + (centredness - shrink) * placed.loc
