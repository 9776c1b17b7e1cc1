"""Handing a model its arguments: untouched, unless tracing shows that cannot work."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from blackjax_asvgd._devices import is_on_a_mesh, off_the_mesh, tracing_lock
from blackjax_asvgd._frontends.numpyro import adaptable, precision
from blackjax_asvgd._frontends.numpyro.data import (
    columns_of,
    is_data,
    is_table,
    to_numpy,
)
from blackjax_asvgd._frontends.numpyro.messages import ModelError

Model = Callable[[], Any]  # bound to its arguments
_Read = TypeVar("_Read")
# What NumPy, pandas and JAX raise when one is given another's objects.
_MISMATCHES = (
    TypeError,
    AttributeError,
    LookupError,
    ValueError,
    NotImplementedError,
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
            "`pymc.Model` or `bambi.Model`. Only inside PyMC's `with model:` can it be "
            "left out."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`model_args` is a {type(args).__name__}, but it must be a tuple. Pass "
            "`(data,)` for one argument, or use `model_kwargs` for a dict of keywords."
        )
    kwargs = dict(kwargs or {})
    if any(map(is_on_a_mesh, adaptable.leaves((args, kwargs)))):
        args, kwargs = adaptable.map_leaves(off_the_mesh, (args, kwargs))
    data = [*filter(is_data, adaptable.leaves((args, kwargs)))]
    try:
        with tracing_lock, _undoing_changes([*filter(_can_be_put_back, data)]):
            return read(partial(_run_as_given, model, args, kwargs))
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
    shapes = {array.shape for array in traced_data}
    for value in filter(is_data, adaptable.leaves(arguments)):
        columns = [*columns_of(value).values()] if is_table(value) else []
        used = (x for x in (value, *columns) if getattr(x, "shape", None) in shapes)
        for array in map(to_numpy, used):
            if precision.rounding_error(array) > _HARMFUL_ROUNDING and any(
                np.array_equal(array.astype(other.dtype), other)
                for other in traced_data
                if other.shape == array.shape
                and other.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
            ):
                yield f"The result may be wrong: {precision.advice(array)}"


def _run_as_given(model: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """But for data that could not be put back if the model changed it."""

    def guarded(leaf: Any) -> Any:
        return leaf if _can_be_put_back(leaf) else _copied(leaf)

    if any(
        is_data(x) and not _can_be_put_back(x) for x in adaptable.leaves((args, kwargs))
    ):
        args, kwargs = adaptable.map_leaves(guarded, (args, kwargs))
    return model(*args, **kwargs)


def _can_be_put_back(value: Any) -> bool:
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame)


def _copied(value: Any) -> Any:
    """Data without such a method, as in polars or a file, is not changed in place."""
    return copy.deepcopy(value) if is_data(value) and hasattr(value, "copy") else value


def _run_adapted(model: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Each run gets copies of its own, which it may change."""
    args, kwargs = adaptable.map_leaves(
        lambda leaf: adaptable.adapt(_copied(leaf)), (args, kwargs)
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
            "An operation of NumPy or another library met a traced value in the model. "
            "Use `jax.numpy` there, and convert that data with `jnp.asarray` once it "
            "is shifted and scaled."
        )
