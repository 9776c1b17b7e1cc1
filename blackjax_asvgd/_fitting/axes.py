"""The 2 d directions that the marginals' shapes are fitted along."""

from typing import Any

from blackjax_asvgd._basics import namespace
from blackjax_asvgd._fitting.whitening import Whitening


def unit_axes(whitening: Whitening) -> Whitening:
    """The map from white coordinates to centred ones with an sd of 1."""
    variances = 1 + whitening.basis**2 @ (whitening.stretch**2 - 1)
    return whitening._replace(shift=0, scale=variances**-0.5)


def overlaps_of(axes: Whitening) -> Any:
    """Each direction's sum of squared cosines with all, without a d x d matrix."""
    xp = namespace(axes.scale)
    basis, squares = axes.basis, axes.scale**2
    between = basis.T * squares @ basis

    def row_sums(stretch: Any) -> Any:
        """sum_j M_ij^2 squares_j, where M has this stretch."""
        excess = basis * (stretch - 1)
        on_diagonal = 1 + 2 * xp.sum(excess * basis, axis=1)
        return squares * on_diagonal + xp.sum(excess @ between * excess, axis=1)

    return 1 + xp.append(squares * row_sums(axes.stretch**2), row_sums(axes.stretch))
