"""The layout of the features that the checks watch, and their sites' names."""

from collections.abc import Sequence

import numpy as np

_MAX_NAMES = 5  # so that a warning stays readable


class Columns:
    """The d coordinates, then the log density, then the values of the user's sites."""

    def __init__(self, coordinate_sites: Sequence[str], output_sites: Sequence[str]):
        dimension = len(coordinate_sites)
        self.coordinates = slice(dimension)
        self.logdensity = dimension
        self.core = slice(dimension + 1)  # the coordinates and the log density
        self._sites = [*coordinate_sites, None, *output_sites]

    def spans_by_site(self) -> list[list[np.ndarray]]:
        """For each latent site, the columns of its coordinates, and of any values."""
        sites, numbers = np.array(self._sites), np.arange(len(self._sites))
        parts = numbers < self.logdensity, numbers > self.logdensity
        return [
            [span for part in parts if len(span := numbers[part & (sites == name)])]
            for name in dict.fromkeys(self._sites[self.coordinates])
        ]

    def name(self, ratios: np.ndarray) -> str:
        """The sites with a ratio of 1 or more, worst first."""
        order = np.argsort(-np.nan_to_num(ratios, nan=np.inf), kind="stable")
        sites = (self._sites[i] for i in order if not ratios[i] < 1)
        names = [repr(name) for name in dict.fromkeys(sites) if name is not None]
        listed = ", ".join(names[:_MAX_NAMES]) or "the log density"
        rest = len(names) - _MAX_NAMES
        return f"{listed} and {rest} more" if rest > 0 else listed

    def name_largest(self, scores: np.ndarray) -> str:
        """The sites with at least half of the largest score."""
        return self.name(2 * scores / scores.max())
