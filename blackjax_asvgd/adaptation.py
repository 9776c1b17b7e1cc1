"""Parts for adapting :func:`blackjax_asvgd.asvgd` to a target yourself.

They work on flat clouds: N x d arrays with one particle a row.
"""

from blackjax_asvgd._checks import has_settled
from blackjax_asvgd._fitting import Whitening, estimate_whitening
from blackjax_asvgd._recipe import find_start

__all__ = ["Whitening", "estimate_whitening", "find_start", "has_settled"]
