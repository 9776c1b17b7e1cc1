"""Handing a model its arguments: untouched, unless tracing shows that cannot work."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from blackjax_asvgd._devices import is_on_a_mesh, off_the_mesh, tracing_lock
from blackjax_asvgd._frontends.numpyro import adaptable, precision
from blackjax_asvgd._frontends.numpyro.messages import ModelError

Model = Callable[[], Any]  # bound to its arguments
_Read = TypeVar("_Read")
# What NumPy, pandas and JAX raise when one is given another's objects.
_MISMATCHES = (
    TypeError,
    AttributeError,
    LookupError,
    ValueError,
    pd.errors.InvalidIndexError,
)
# Of the data's sd. This much rounding shows in almost any posterior.
_HARMFUL_ROUNDING = 0.05


def read_model(
    read: Callable[[Model], _Read], model: Any, args: Any, kwargs: Any
) -> _Read:
    """``read(bound model)``, where ``read`` traces the model."""
    if not callable(model):
        raise TypeError(
            f"`model` is {model!r}. Pass the NumPyro model's function, or a "
            "`pymc.Model` or `bambi.Model`."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`model_args` is a {type(args).__name__}, but it must be a tuple. Pass "
            "`(data,)` for one argument, or use `model_kwargs` for a dict of keywords."
        )
    kwargs = dict(kwargs or {})
    if any(map(is_on_a_mesh, adaptable.leaves((args, kwargs)))):
        args, kwargs = adaptable.map_leaves(off_the_mesh, (args, kwargs))
    data = [*filter(_is_data, adaptable.leaves((args, kwargs)))]
    try:
        with tracing_lock, _undoing_changes(data):
            return read(partial(model, *args, **kwargs))
    except ModelError:
        raise
    except _MISMATCHES as error:
        if not data:
            _add_advice(error)
            raise
    try:
        return read(partial(_run_adapted, model, args, kwargs))
    except _MISMATCHES as error:
        _add_advice(error)
        raise


def precision_notes(arguments: Any, traced_data: Sequence[Any]) -> Iterator[str]:
    """On arguments that the model itself hands to JAX, and that JAX spoils."""
    for value in filter(_is_data, adaptable.leaves(arguments)):
        columns = [value[c] for c in value] if isinstance(value, pd.DataFrame) else []
        for array in map(np.asarray, [value, *columns]):
            if precision.rounding_error(array) > _HARMFUL_ROUNDING and any(
                np.array_equal(array.astype(other.dtype), other)
                for other in traced_data
                if other.shape == array.shape
                and other.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
            ):
                yield f"The result may be wrong: {precision.advice(array)}"


def _run_adapted(model: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Each run gets copies of its own, which it may change."""
    args, kwargs = adaptable.map_leaves(
        lambda leaf: adaptable.adapt(leaf.copy()) if _is_data(leaf) else leaf,
        (args, kwargs),
    )
    with adaptable.NotePlates():
        return model(*args, **kwargs)


class _ChangedArguments(ValueError):
    """Tracing such a model again would show it other data."""


@contextlib.contextmanager
def _undoing_changes(data: list[Any]) -> Iterator[None]:
    """Put back what the model changes in place, as by ``y -= y.mean()``."""
    backups = [value.copy() for value in data]
    try:
        yield
    finally:
        changed = [p for p in zip(data, backups, strict=True) if not _are_equal(*p)]
        for value, backup in changed:
            _restore(value, backup)
    if changed:
        raise _ChangedArguments


def _are_equal(value: Any, backup: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.tobytes() == backup.tobytes()
    return bool(value.equals(backup))


def _restore(value: Any, backup: Any) -> None:
    if isinstance(value, pd.DataFrame):
        for column in value.columns.unique():
            del value[column]
        value[backup.columns] = backup
    else:
        value[slice(None) if value.ndim else ()] = backup


def _add_advice(error: Exception) -> None:
    if isinstance(error, jax.errors.TracerArrayConversionError):
        error.add_note(
            "A NumPy or pandas operation in the model met a traced value. Use "
            "`jax.numpy` there, and wrap that data in `jnp.asarray` once it is shifted "
            "and scaled. Data that is passed as an argument needs no wrapping."
        )


def _is_data(value: Any) -> bool:
    return type(value) is np.ndarray or isinstance(value, pd.Series | pd.DataFrame)
