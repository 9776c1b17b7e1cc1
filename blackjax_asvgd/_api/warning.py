"""Warnings that point at the user's call. ``stacklevel`` counts from our caller."""

import warnings
from collections.abc import Iterable

from blackjax_asvgd._checks import UNCHECKED, ConvergenceWarning
from blackjax_asvgd._result import Result


def warn_of(notes: Iterable[str], stacklevel: int) -> None:
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=stacklevel + 1)


def warn_of_verdict(result: Result, stacklevel: int) -> None:
    attributes = result.posterior.attrs
    if attributes["verdict"] not in ("ok", UNCHECKED.label):
        details = attributes["verdict_details"]
        warnings.warn(details, ConvergenceWarning, stacklevel=stacklevel + 1)
