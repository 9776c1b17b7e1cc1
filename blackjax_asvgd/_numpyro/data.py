"""A model's arguments, in a form that JAX can trace."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd


def bindings(model: Any, args: Any, kwargs: Any) -> Iterator[Callable[[], Any]]:
    """The model bound to its arguments, in each form that may work, the best first.

    JAX arrays allow indexing by traced values. Some models need what only the
    originals allow, such as branching on the data.
    """
    if not callable(model):
        raise TypeError(f"`model` is {model!r}. Pass the NumPyro model's function.")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`model_args` is a {type(args).__name__}, but it must be a tuple. Pass "
            "`(data,)` for one argument, or use `model_kwargs` for a dict of keywords."
        )
    for convert in (_with_columns, _to_jax, _to_numpy, lambda value: value):
        yield partial(
            model, *_walk(convert, args), **_walk(convert, dict(kwargs or {}))
        )


class _Columns(dict[str, Any]):
    """A DataFrame as a model reads it: by column name, with its number of rows."""

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__({name: _to_jax(frame[name]) for name in frame})
        self.shape = frame.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def _walk(convert: Callable[[Any], Any], node: Any) -> Any:
    """Unlike ``jax.tree.map``, this keeps the order of a dict."""
    if type(node) is dict:
        return {key: _walk(convert, value) for key, value in node.items()}
    if type(node) in (tuple, list):
        return type(node)(_walk(convert, value) for value in node)
    return convert(node)


def _to_numpy(value: Any) -> Any:
    return value.to_numpy() if isinstance(value, pd.Series | pd.DataFrame) else value


def _to_jax(value: Any) -> Any:
    array = _to_numpy(value)
    numeric = type(array) is np.ndarray and array.dtype.kind in "biuf"
    return jax.device_put(array) if numeric else value


def _with_columns(value: Any) -> Any:
    return _Columns(value) if isinstance(value, pd.DataFrame) else _to_jax(value)
