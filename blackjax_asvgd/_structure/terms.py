"""A log density, term by term."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from blackjax_asvgd._basics import Evaluate

# From rows of positions and a weight for each term, to what ``Evaluate`` returns.
Weighted = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
MAX_NUMBERS = 2**22  # in the positions of one call


class Terms:
    """Those that have a gradient, with the widest first."""

    def __init__(
        self,
        rng: np.random.Generator,
        density: Weighted,
        count: int,
        sites: Sequence[str] | np.ndarray,
        dtype: np.dtype,
    ) -> None:
        self.density, self.dimension = density, len(sites)
        self.of_another = partial(Terms, rng, count=count, sites=sites, dtype=dtype)
        self.grain = float(np.finfo(dtype).eps)  # the model's relative rounding error
        # Over a wide range, since a gradient may underflow.
        points = rng.uniform(-0.5, 0.5, (3, len(sites))) + np.c_[[-3, 0, 3]]
        found = [
            Term(self, weights, np.flatnonzero(density(points, weights)[1].any(axis=0)))
            for weights in np.eye(count)
        ]
        found.sort(key=lambda term: -len(term.support))
        self.each = [term for term in found if len(term.support)]
        self._sites = np.unique(sites, return_inverse=True)[1]
        self.kinds = self.kinds_by(self.each)

    def kinds_by(self, terms: Sequence["Term"]) -> np.ndarray:
        """Coordinates are of one kind if they share their site and their terms."""
        kinds = self._sites.copy()
        for term in terms:
            kinds[term.support] += kinds.max() + 1
            kinds = np.unique(kinds, return_inverse=True)[1]
        return kinds

    def sum_of(self, terms: Sequence["Term"]) -> Evaluate:
        weights = sum((term.weights for term in terms), 0 * self.each[0].weights)
        return lambda rows: self.density(rows, weights)


class Term:
    """It is a function of just the coordinates that it has: its ``support``."""

    def __init__(self, among: Terms, weights: np.ndarray, support: np.ndarray) -> None:
        self._among, self.weights, self.support = among, weights, support
        self.grain = among.grain

    @property
    def kinds(self) -> np.ndarray:
        return self._among.kinds[self.support]

    @cached_property
    def is_flat(self) -> np.ndarray:
        """Which entries of the gradient are 0 at the origin, but for rounding."""
        near, far = self.gradient(np.outer([1, 2], self._off_a_kink))
        return np.abs(2 * near - far) < np.abs(far - near)

    @cached_property
    def is_log_jacobian(self) -> bool:
        """Whether it is the sum of its coordinates, as for logs of positive values."""
        return bool(np.allclose(self.gradient(self._uneven), 1, atol=self.grain**0.5))

    @cached_property
    def has_groups(self) -> bool:
        """Whether each member of some kind enters it by itself, as in their prior."""
        origin = np.zeros(len(self.support))
        for kind in np.flatnonzero(np.bincount(self.kinds) > 1):
            members = np.flatnonzero(self.kinds == kind)
            moved = np.isin(np.arange(len(origin)), members[::2]) * self._uneven
            before, after = self.gradient(np.stack([origin, moved]))[:, members]
            own, others = (np.abs(after - before)[n::2].max() for n in (0, 1))
            if others < own * self.grain**0.5:
                return True
        return False

    def plus(self, other: "Term") -> "Term":
        support = np.union1d(self.support, other.support)
        return Term(self._among, self.weights + other.weights, support)

    def gradient(self, rows: np.ndarray) -> np.ndarray:
        """Behind any axes. It is NaN where the term is not finite."""
        flat, gradients = rows.reshape(-1, len(self.support)), []
        size = max(MAX_NUMBERS // self._among.dimension, 1)
        for part in np.split(flat, range(size, len(flat), size)):
            whole = np.zeros((len(part), self._among.dimension))
            whole[:, self.support] = part
            values, found = self._among.density(whole, self.weights)
            is_finite = np.isfinite(values)[:, None]
            gradients.append(np.where(is_finite, found[:, self.support], np.nan))
        return np.concatenate(gradients).reshape(rows.shape)

    def growth(
        self, base: np.ndarray, moved: np.ndarray, is_read: np.ndarray
    ) -> np.ndarray:
        """The log of the factor by which the gradient grows from ``base`` to each row.

        Where it is flat, it is that of its slope, which is measured kind by kind. It is
        NaN where both are 0, and -inf where the sign changes, which no scale can do.
        """
        rows, is_slope = np.vstack([base, moved]), self.is_flat & is_read
        found = self.gradient(rows + is_read * self._off_a_kink)
        steps = 4 * self.grain**0.5 * self._uneven
        for kind in np.unique(self.kinds[is_slope]):
            is_own = is_slope & (self.kinds == kind)
            near, far = self.gradient(rows + np.array([[steps], [2 * steps]]) * is_own)
            found[:, is_own] = (far - near)[:, is_own]
        return np.log(np.maximum(found[1:] / found[0], 0))

    @property
    def _off_a_kink(self) -> np.ndarray:
        """A tiny step. At 0 itself, |x| and max(x, 0) get an arbitrary derivative."""
        return self.grain ** (2 / 3) * self._uneven

    @property
    def _uneven(self) -> np.ndarray:
        """Steps of about 1, which do not cancel in differences."""
        return 1 + np.sin(np.arange(len(self.support)) ** 2.0) / 2
