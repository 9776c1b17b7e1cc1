"""The weights c(t) of the parts of the density."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._basics import namespace
from blackjax_asvgd._structure.triangle import Triangle


class Weights(NamedTuple):
    """c = exp(P f(t)) e(t), where e is 1 or an entry of a mixed prior's R' R."""

    powers: np.ndarray  # P: (part, curve)
    triangles: Sequence[Triangle]
    entries: np.ndarray  # for each part, counting 1 and then each R' R, row after row

    def at(self, columns: Any, values: Any) -> tuple[Any, Callable[..., np.ndarray]]:
        """For the coordinates and their curves f. Points are the last axis.

        The pull-back returns the gradient in f, and adds to the one in the coordinates.
        """
        xp, found = namespace(values), [each.at(columns) for each in self.triangles]
        weights = sizes = xp.exp(self.powers @ values)
        if found:
            squares = [xp.einsum("rip,rjp->ijp", root, root) for root, _ in found]
            listed = xp.concatenate(
                [xp.ones_like(sizes[:1]), *map(xp.concatenate, squares)]
            )
            weights = sizes * listed[self.entries]

        def pull_back(in_weights: np.ndarray, gradient: np.ndarray) -> np.ndarray:
            start = 1
            for root, through_root in found:
                own = start + np.arange(len(root) ** 2)[:, None] == self.entries
                in_square = (own @ (in_weights * sizes)).reshape(root.shape)
                in_square = in_square + in_square.swapaxes(0, 1)
                through_root(np.einsum("rjp,ijp->rip", root, in_square), gradient)
                start += len(own)
            return self.powers.T @ (in_weights * weights)

        return weights, pull_back
