"""Conditional coordinates z = (s, u), for the scales t and the effects x.

The equations are those of docs/coordinates.md. The map is a bijection whatever the
approximation behind it, so a sampler that works through it stays exact.

It is written once, for NumPy and for JAX. JAX differentiates it by itself. NumPy gets
vector-Jacobian products by hand, the *pull-backs*, since fitting makes a new map in
each round, and on a CPU compiling one costs ``sample`` more than it saves.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import Evaluate, assign, full_precision, map_rows, namespace
from blackjax_asvgd._structure.bends import Bends
from blackjax_asvgd._structure.blocks import Blocks
from blackjax_asvgd._structure.curves import Curves
from blackjax_asvgd._structure.factorised import Factorised
from blackjax_asvgd._structure.free_entries import FreeEntries
from blackjax_asvgd._structure.innovations import Innovations
from blackjax_asvgd._structure.shares import Shares
from blackjax_asvgd._structure.walls import Walls
from blackjax_asvgd._structure.weights import Weights

# Rows are mapped in multiples of the first, with about so many numbers at once.
_BATCH, _MAX_NUMBERS = 32, 2**19
# In sds. Rounding that is so small in so far a tail leaves the acceptance rate alone.
_FAR_TAIL, _RESOLUTION = 5.0, 0.01


class Conditional(NamedTuple):
    effects: np.ndarray  # their indices
    curves: Curves
    stretch: np.ndarray  # the distinct rows of S, which is (effect, curve)
    kinds: np.ndarray  # for each effect, its row
    weights: Weights
    normal: Blocks | Factorised  # w given those
    of_scales: Sequence[Shares | FreeEntries] = ()  # further maps, after the bends
    walls: Walls | None = None
    innovations: Sequence[Innovations] = ()
    bends: Bends | None = None

    def forward(self, z: Any) -> tuple[Any, Any, Callable[[np.ndarray], np.ndarray]]:
        """For rows: the model's, the log Jacobian, and in NumPy the pull-back."""
        xp, x = namespace(z), z.T.copy()  # a column for each point
        log_jacobian = xp.zeros_like(x[0])

        # 1. t = bend(s)
        if self.bends:
            x, log_jacobian, through_bends = self.bends.forward(self.curves, x)
        x, of_these, through_scales = _in_turn(self.of_scales, x)
        log_jacobian += of_these

        # 2. The weights c(t), and log D = S f(t), where f are the curves.
        values, slopes = self.curves.at(x)
        weights, through_weights = self.weights.at(x, values)

        # 3. w = m(c) + L(c)^-T u
        w, of_the_effects, back = self.normal.forward(weights, x[self.effects])
        log_jacobian += of_the_effects

        # 4. x = w / D
        if is_stretched := self.stretch.any():
            totals = np.bincount(self.kinds) @ self.stretch
            shrink = xp.exp(self.stretch @ -values)[self.kinds]
            log_jacobian -= totals @ values
            w *= shrink
        position = assign(x, self.effects, w).T

        # 5. Bounded effects go from their own scale to the model's logits.
        if self.walls:
            position, at_walls, through_walls = self.walls.forward(position)
            log_jacobian += at_walls.sum(axis=1)

        # 6. Mixed effects that the model has non-centred become its innovations.
        position, of_these, through_innovations = _in_turn(self.innovations, position)
        log_jacobian += of_these

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            for through_one in through_innovations:
                gradient = through_one(gradient)
            gradient = through_walls(gradient) if self.walls else gradient
            in_z = np.array(gradient.T, float, order="C")
            in_w, in_stretch = in_z[self.effects], 0
            if is_stretched:
                in_stretch = self.stretch[self.kinds].T @ (in_w * w) + totals[:, None]
                in_w *= shrink
            in_z[self.effects], in_weights = back(in_w)
            in_values = through_weights(in_weights, in_z) - in_stretch
            self.curves.pull_back(in_values * slopes, in_z)
            for through_one in through_scales:
                through_one(in_z)
            if self.bends:
                through_bends(in_z)
            return in_z.T

        return position, log_jacobian, pull_back

    def transform(self, z: Array) -> tuple[Array, Array]:
        """In JAX, for one point: the model's, and the log of the Jacobian."""
        with full_precision():
            (position,), (log_jacobian,), _ = self.forward(jnp.asarray(z, float)[None])
        return position.astype(z.dtype), log_jacobian.astype(z.dtype)

    def to_model(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """Behind any axes: x, and the log of the Jacobian."""
        return self._in_batches(lambda rows: self.forward(rows)[:2], z)

    def from_model(self, position: np.ndarray) -> np.ndarray:
        def inverse(rows: np.ndarray) -> tuple[np.ndarray]:
            for each in reversed(self.innovations):
                rows = each.inverse(rows)
            z = (self.walls.inverse(rows) if self.walls else rows).T.copy()
            values, _ = self.curves.at(z)
            w = z[self.effects] * np.exp(self.stretch @ values)[self.kinds]
            z[self.effects] = self.normal.inverse(self.weights.at(z, values)[0], w)
            for step in reversed(self.of_scales):
                step.undo(z)
            if self.bends:
                self.bends.undo(self.curves, z)
            return (z.T,)

        return self._in_batches(inverse, position)[0]

    def evaluate(
        self, density: Evaluate, z: np.ndarray, in_threads: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The model's ``density``, in these coordinates."""

        def transformed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            position, log_jacobian, pull_back = self.forward(rows)
            values, gradients = density(position)
            return values + log_jacobian, pull_back(gradients)

        values, gradients = self._in_batches(transformed, z, in_threads)
        return values, gradients

    def outruns(self, dtype: np.dtype, mode: np.ndarray) -> bool:
        """Whether x in this type is too coarse to resolve u, in a tail of some scale.

        In a neck, centred effects of about 1,000 all round to their mean. The density
        then no longer depends on u, and a walker that gets there never leaves.
        """
        assert self.bends
        if dtype == np.float64:
            return False
        steps = np.arange(len(mode)) == self.bends.scales[:, None]
        z = mode + _FAR_TAIL * np.vstack(
            [self.bends.widths * steps * s for s in (-1, 1)]
        )
        position, _ = self.to_model(z)
        error = np.finfo(dtype).eps * np.abs(position) * np.resize([1, -1], len(mode))
        moved = self.from_model(position + error) - self.from_model(position)
        return bool(np.abs(np.nan_to_num(moved)).max() > _RESOLUTION)

    def describe(self, sites: Sequence[str]) -> str:
        """``sites`` has a name for each coordinate."""
        given, standardised = (
            ", ".join(dict.fromkeys(names.tolist()))
            for names in (np.delete(sites, self.effects), np.take(sites, self.effects))
        )
        return f"{standardised}: standardised given {given}"

    def _in_batches(
        self,
        fn: Callable[[np.ndarray], tuple[np.ndarray, ...]],
        array: np.ndarray,
        in_threads: bool = True,
    ) -> tuple[np.ndarray, ...]:
        rows = array.reshape(-1, array.shape[-1]).astype(float, copy=False)
        batch = _BATCH * max(_MAX_NUMBERS // self.normal.size // _BATCH, 1)
        joined = map_rows(fn, [rows], batch, in_threads)
        return tuple(a.reshape(array.shape[:-1] + a.shape[1:]) for a in joined)


def _in_turn(maps: Sequence[Any], array: Any) -> tuple[Any, Any, list[Any]]:
    """Their result, their log Jacobian, and their pull-backs with the last first."""
    total, pull_backs = 0, []
    for each in maps:
        array, log_jacobian, pull_back = each.forward(array)
        total += log_jacobian
        pull_backs.append(pull_back)
    return array, total, pull_backs[::-1]
