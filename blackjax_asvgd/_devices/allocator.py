"""Sparing the page faults of the arrays that every step makes and frees."""

import numpy as np

_LARGEST_BLOCK = 31 * 2**20  # bytes; glibc learns from none above 32 MiB


def reuse_freed_memory() -> None:
    """glibc hands a freed block back to the system, unless it has freed a larger one.

    So one is made and freed, without being touched. That sets no option.
    """
    np.empty(_LARGEST_BLOCK, np.uint8)
