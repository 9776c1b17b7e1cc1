"""What a result has room for, in numbers a draw."""

from collections.abc import Mapping

import numpy as np

MAX_GROUP_BYTES = 2**30  # so that an extra does not exhaust a laptop's memory


def room_for_a_draw(num_draws: int, dtype: np.dtype) -> int:
    return MAX_GROUP_BYTES // (num_draws * dtype.itemsize)


def sites_that_fit(sizes: Mapping[str, int], room: int, notes: list[str]) -> list[str]:
    """The smallest first. Each of the others gets a note."""
    kept = []
    for name in sorted(sizes, key=sizes.__getitem__):
        if sizes[name] > room:
            reason = "its draws would take the derived sites past 1 GiB"
            notes.append(left_out(name, reason))
        else:
            kept.append(name)
            room -= sizes[name]
    return kept


def left_out(name: str, reason: str) -> str:
    return (
        f"The site {name!r} is left out of the result, because {reason}. Compute it "
        "from the draws that you need."
    )


def keeps_pointwise(
    wanted: bool | None, size: int, room: int, notes: list[str]
) -> bool:
    """Whether to store the log-likelihood of ``size`` observations."""
    if wanted is None and size > room:
        notes.append(
            f"The pointwise log-likelihood of {size:,} observations would take "
            "over 1 GiB, so it is left out. Pass `log_likelihood=True` to compute "
            "it in batches, or `log_likelihood=False` to silence this."
        )
        return False
    return wanted is not False
