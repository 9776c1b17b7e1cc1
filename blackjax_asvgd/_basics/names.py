"""Sites' names, which a result may spell otherwise than the model."""

from collections.abc import Collection


def dotted(name: str) -> str:
    """netCDF and ``xarray.DataTree`` refuse "/", the divider of ``handlers.scope``."""
    return name.replace("/", ".") if isinstance(name, str) else name


def find_name(name: str, names: Collection[str]) -> str:
    """``name`` as ``names`` spell it, with "/" or with ".", or else as it is."""
    if name in names:
        return name
    return next((other for other in names if dotted(other) == dotted(name)), name)
