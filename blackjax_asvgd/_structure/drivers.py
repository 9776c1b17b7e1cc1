"""Parameters a that drive a series, as c and d do in b[i] = c + d w[i] + phi b[i - 1].

To a term, a step in one of them is the same as a step in all the shocks, along that
parameter's *loadings*. Indices count along the term's support.
"""

import numpy as np

from blackjax_asvgd._structure.terms import Term

# As a share. A mean that the series returns to misses by more, and a start value that
# depends on the parameter by less.
_MAX_MISS = 0.02


def find_loadings(
    term: Term, unmixed: np.ndarray, shocks: np.ndarray, tried: np.ndarray
) -> np.ndarray:
    """A column for each, measured where every step has only its own shock."""
    steps = np.zeros((len(tried) + 1, len(unmixed)))
    steps[0, shocks] = steps[np.arange(len(tried)) + 1, tried] = 1
    own, *others = _responses(term, unmixed, steps)[:, shocks]
    has_data = np.abs(own) > term.grain**0.5 * np.abs(own).max()
    loadings = np.zeros((len(unmixed), len(tried)))
    for column, response in zip(loadings.T, others, strict=True):
        ratios = response[has_data] / own[has_data]
        ratios[~(np.abs(ratios) > term.grain ** (1 / 3))] = 0
        column[shocks] = np.median(ratios)
        column[shocks[has_data]] = ratios
    return loadings


def are_drivers(
    term: Term, mixed: np.ndarray, tried: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    """Whether these loadings are right at a point where the steps are mixed."""
    if not loadings.any():
        return np.zeros(len(tried), bool)
    units = np.arange(len(mixed)) == tried[:, None]
    responses = _responses(term, mixed, np.vstack([units, loadings.T]))
    own, through_shocks = np.split(responses * loadings.any(axis=1), 2)
    misses, sizes = np.abs([own - through_shocks, own]).sum(axis=2)
    return misses < _MAX_MISS * sizes


def _responses(term: Term, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    small = term.grain ** (1 / 3) * steps
    ahead, behind = term.gradient(point + np.stack([small, -small]))
    return ahead - behind
