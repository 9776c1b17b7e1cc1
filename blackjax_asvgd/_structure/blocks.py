"""Many effects w given the weights c, block by block, with no factorising.

The effects that share a prior are a block. It is normal given the earlier blocks, its
*parents*, with the later ones summed out. Along axes A that are found once, its
precision is diagonal, and is a weighted sum over a few Gaussian potentials s:

    precision    p = sum_s c_s p_s
    information  h = sum_s c_s (h_s - C_s w[parents])
    effects      w[block] = A (h / p + u / sqrt(p))

So the log of the Jacobian from u to w is log |A| - sum(log p) / 2, summed over blocks.
A sum over many effects, as in a constraint, is kept as one more parent: the sum so far.
Each point is a column, so that picking effects is quick.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from itertools import groupby, zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from blackjax_asvgd._basics import assign, namespace
from blackjax_asvgd._structure.arrays import PullBack, as_dense, times


class Potential(NamedTuple):
    """What some parts of the density add along a block's axes, at weights of 1."""

    precision: Any  # p_s: (axis, 1)
    information: Any  # h_s: (axis, 1)
    parents: Any  # their indices
    coupling: Any  # C_s: (axis, parent)
    # (axis, part), or one row for all axes; each adds up to 1. Where the data acts
    # through later blocks the variances add, so c_s is a harmonic mean of weights.
    shares: Any

    def information_given(self, w: Any) -> Any:
        if len(self.parents) == 0:
            return self.information
        return self.information - times(self.coupling, w[self.parents])


class _Normal(NamedTuple):
    """Along a block's axes, given its parents."""

    mean: Any
    variance: Any
    weights: list[Any]  # of each potential
    informations: list[Any]  # likewise


class Block(NamedTuple):
    effects: Any  # their indices
    axes: Any  # A: (effect, axis), of unit precision at weights of 1
    to_axes: Any  # its inverse
    potentials: Sequence[Potential]
    prior: Any  # a large block is cut into pieces, which share this number
    sums: Any = (
        None  # (sum, effect): what it adds to those, which are the last rows of w
    )

    def summed(self, w: Any) -> Any:
        if (count := len(self.sums)) == 0:
            return w
        return assign(w, np.s_[-count:], w[-count:] + self.sums @ w[self.effects])

    def given(self, weights: Any, w: Any) -> _Normal:
        own = [1 / (each.shares @ (1 / weights)) for each in self.potentials]
        informations = [each.information_given(w) for each in self.potentials]
        variance = 1 / _weighted(own, [each.precision for each in self.potentials])
        mean = _weighted(own, informations)
        mean *= variance
        return _Normal(mean, variance, own, informations)

    def forward(self, weights: Any, u: Any, w: Any) -> tuple[Any, Any, tuple[Any, ...]]:
        """w with this block filled in, the log Jacobian, and the pull-back's inputs."""
        xp, normal = namespace(u), self.given(weights, w)
        sd = xp.sqrt(normal.variance)
        along_axes = normal.mean + sd * u[self.effects]
        w = assign(w, self.effects, times(self.axes, along_axes))
        return self.summed(w), xp.log(sd).sum(axis=0), (normal, sd, along_axes)

    def pull_back(
        self, normal: _Normal, sd: np.ndarray, along_axes: np.ndarray, in_w: np.ndarray
    ) -> np.ndarray:
        """In NumPy. It makes this block's part of ``in_w`` the gradient in u.

        It returns the gradient in the weights, times their squares.
        """
        in_own = in_w[self.effects]
        if len(self.sums):
            in_own += self.sums.T @ in_w[-len(self.sums) :]
        in_information = self.axes.T @ in_own
        in_w[self.effects] = in_information * sd
        in_information *= normal.variance
        in_precision = in_information * (normal.mean + along_axes) + normal.variance
        in_precision *= -0.5
        total: Any = 0
        for potential, weight, information in zip(
            self.potentials, normal.weights, normal.informations, strict=True
        ):
            if len(potential.parents):
                in_parents = potential.coupling.T @ (in_information * weight)
                in_w[potential.parents] -= in_parents
            product = _over_axes if len(weight) == 1 else np.multiply
            in_weight = product(information, in_information)
            in_weight += product(potential.precision, in_precision)
            total += potential.shares.T @ (in_weight * weight**2)
        return total


class Blocks(NamedTuple):
    each: Sequence[Block]
    log_volume: float  # of all axes

    @property
    def size(self) -> int:
        """Of the arrays for one point."""
        return sum(len(block.effects) for block in self.each)

    def forward(self, weights: Any, u: Any) -> tuple[Any, Any, PullBack]:
        w = namespace(u).zeros((len(u) + len(self.each[0].sums), u.shape[1]), u.dtype)
        log_jacobian, tape = self.log_volume, []
        for block in self.each if isinstance(u, np.ndarray) else _in_loops(self.each):
            w, of_the_block, kept = block.forward(weights, u, w)
            log_jacobian += of_the_block
            tape.append((block, kept))

        def pull_back(in_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            in_w = self._with_sums(in_w)
            shares = [block.pull_back(*kept, in_w) for block, kept in reversed(tape)]
            return in_w[: len(u)], sum(shares) / weights**2

        return w[: len(u)], log_jacobian, pull_back

    def inverse(self, weights: np.ndarray, w: np.ndarray) -> np.ndarray:
        u, w = np.empty_like(w), self._with_sums(w)
        for block in self.each:
            mean, variance, *_ = block.given(weights, w)
            offset = block.to_axes @ w[block.effects] - mean
            u[block.effects] = offset / np.sqrt(variance)
            w = block.summed(w)
        return u

    def _with_sums(self, array: np.ndarray) -> np.ndarray:
        count = len(self.each[0].sums)
        return np.pad(array, ((0, count), (0, 0))) if count else array


def _weighted(weights: Sequence[Any], terms: Sequence[Any]) -> Any:
    """The sum of their products. In NumPy, rows and columns are one matrix product."""
    outer, products = [], []
    for weight, term in zip(weights, terms, strict=True):
        if isinstance(weight, np.ndarray) and len(weight) == term.shape[1] == 1:
            outer.append((weight, term))
        else:
            products.append(weight * term)
    if outer:
        rows, columns = zip(*outer, strict=True)
        products.append(np.dot(np.concatenate(columns, axis=1), np.concatenate(rows)))
    return reduce(operator.iadd, products)


def _over_axes(term: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The sum of their product's rows, as one row."""
    if term.shape[1] == 1:
        return term.T @ gradient
    return np.einsum("ap,ap->p", term, gradient)[None]


class _Loop(NamedTuple):
    """Pieces of one size, so that compiling does not grow with their number."""

    pieces: Sequence[Block]

    def forward(self, weights: Any, u: Any, w: Any) -> tuple[Any, Any, tuple[Any, ...]]:
        slots = zip_longest(*(piece.potentials for piece in self.pieces))
        stacked = Block(
            np.stack([piece.effects for piece in self.pieces]),
            np.stack([as_dense(piece.axes) for piece in self.pieces]),
            None,
            [_stacked(potentials) for potentials in slots],
            np.array([piece.prior for piece in self.pieces]),
            np.stack([piece.sums for piece in self.pieces]),
        )
        w, logs = jax.lax.scan(
            lambda w, one: one.forward(weights, u, w)[:2], w, stacked
        )
        return w, jnp.sum(logs, axis=0), ()


def _in_loops(blocks: Sequence[Block]) -> list[Any]:
    runs = ([*run] for _, run in groupby(blocks, lambda b: (b.prior, len(b.effects))))
    return [run[0] if len(run) == 1 else _Loop(run) for run in runs]


def _stacked(potentials: Sequence[Potential | None]) -> Potential:
    """Padded with zeros, which add nothing. A missing one keeps valid shares."""
    first = next(filter(None, potentials))
    none = Potential(*(0 * array for array in first))._replace(shares=first.shares)
    filled = [potential or none for potential in potentials]
    count = max(len(potential.parents) for potential in filled)
    rows = max(len(potential.shares) for potential in filled)

    def padded(each: Potential) -> Potential:
        extra = count - len(each.parents)
        return each._replace(
            parents=np.pad(each.parents, (0, extra)),
            coupling=np.pad(as_dense(each.coupling), ((0, 0), (0, extra))),
            shares=np.broadcast_to(each.shares, (rows, each.shares.shape[1])),
        )

    return Potential(*map(np.stack, zip(*map(padded, filled), strict=True)))
