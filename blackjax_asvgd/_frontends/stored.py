"""The variables that the user wants in the posterior."""

from collections.abc import Collection, Sequence
from typing import Any

from blackjax_asvgd._basics import find_name


def stored_names(var_names: Any, known: Sequence[str]) -> frozenset[str] | None:
    """``var_names`` as the model spells them. None stands for all."""
    if var_names is None:
        return None
    names = [var_names] if isinstance(var_names, str) else var_names
    if not isinstance(names, Collection) or not all(isinstance(n, str) for n in names):
        raise TypeError(f"`var_names` is {var_names!r}. Pass a list from {[*known]}.")
    found = frozenset(find_name(name, known) for name in names)
    if unknown := sorted(found.difference(known)):
        raise ValueError(
            f"`var_names` has {', '.join(map(repr, unknown))}, which the posterior "
            f"lacks. Its variables are {[*known]}."
        )
    if not found:
        raise ValueError(f"`var_names` is empty. Name at least one of {[*known]}.")
    return found
