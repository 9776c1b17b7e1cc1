"""Stand-ins for other libraries' data, which JAX can work with.

An operation without a traced value is done by the original's own library, so it keeps
its 64 bits and its own meaning. One with a traced value is done by JAX.
"""

import inspect
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental.sparse import BCOO
from numpyro.primitives import Messenger
from scipy import sparse

from blackjax_asvgd._basics import is_traced
from blackjax_asvgd._frontends.numpyro import precision
from blackjax_asvgd._frontends.numpyro.data import is_data, is_table, to_numpy
from blackjax_asvgd._frontends.numpyro.messages import ModelError, Site

# Of the data's sd. A model that explains all but this share of its data is rare.
_MAX_ROUNDING = 1e-3
_ARITHMETIC = ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow")
_LOGIC = ("and", "or", "xor")
_COMPARISONS = ("lt", "le", "eq", "ne", "ge", "gt")
# Methods of arrays that may be passed a traced value, or that pandas has its own way.
_METHODS = (
    *("clip", "dot", "repeat", "searchsorted", "take", "argmax", "argmin", "argsort"),
    *("cumprod", "cumsum", "max", "mean", "min", "prod", "std", "sum", "var"),
)

# The indices of the running model's plates, which are positions and never labels.
_plate_indices: list[Any] = []


def adapt(value: Any) -> Any:
    """The stand-in for a table, a sparse matrix or numbers; else the value."""
    if isinstance(value, _StandIn) or not is_data(value):
        return value
    if is_table(value) or sparse.issparse(value):
        return _Table(value)
    array = to_numpy(value)
    if type(value) is np.ndarray:
        return array.view(_Array)
    if array.dtype.kind not in "biuf":
        return value
    column = array.copy().view(_Array)
    column._source = value
    return column


def map_leaves(fn: Callable[[Any], Any], node: Any) -> Any:
    """Unlike ``jax.tree.map``, this keeps the order of a dict."""
    if type(node) is dict:
        return {key: map_leaves(fn, value) for key, value in node.items()}
    if type(node) in (tuple, list):
        return type(node)(map_leaves(fn, value) for value in node)
    return fn(node)


def leaves(node: Any) -> list[Any]:
    found: list[Any] = []
    map_leaves(found.append, node)
    return found


class NotePlates(Messenger):
    """The handler that a model with stand-ins runs under."""

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "plate":
            _plate_indices.append(msg["value"])

    def __exit__(self, *details: Any) -> None:
        _plate_indices.clear()
        super().__exit__(*details)


class _StandIn:
    def _original(self) -> Any:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        original = self._original()
        if not hasattr(original, name) and hasattr(np.ndarray, name):
            return getattr(adapt(to_numpy(original)), name)
        if inspect.ismethod(attribute := getattr(original, name)):
            return partial(_method(name), self)
        return adapt(attribute)

    def __getitem__(self, index: Any) -> Any:
        original = self._original()
        is_plain = isinstance(original, np.ndarray)
        if is_plain or not _holds_tracer(index):
            try:
                return _apply(operator.getitem, self, index)
            except (LookupError, ValueError, TypeError, pd.errors.InvalidIndexError):
                if is_plain or isinstance(index, str):
                    raise
        # Its library has no meaning for this index, so it has that of an array's.
        is_rows = any(index is rows for rows in _plate_indices)
        is_by_axes = isinstance(index, tuple) and not _holds_tracer(index)
        if isinstance(original, pd.Series | pd.DataFrame) and not (
            is_rows or is_by_axes
        ):
            _check_positions_are_labels(original.index)
        return adapt(to_numpy(original))[index]

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kw: Any) -> Any:
        if _holds_tracer((args, kw)):
            ufunc = getattr(jnp, ufunc.__name__, ufunc)
        return _apply(getattr(ufunc, method), *args, **kw)

    def __array_function__(self, fn: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if _holds_tracer((args, kwargs)) and fn.__module__ == "numpy":
            return _apply(getattr(jnp, fn.__name__, fn), *args, **kwargs)
        try:
            return adapt(fn(*map_leaves(_unwrap, args), **map_leaves(_unwrap, kwargs)))
        except TypeError:  # its library does not take NumPy's arguments
            args, kwargs = map_leaves(_as_plain_array, (args, kwargs))
            return adapt(fn(*args, **kwargs))


class _Array(_StandIn, np.ndarray):
    """For a column too, because JAX takes nothing but an array as an index."""

    _source: Any = None  # of those numbers, if that is no NumPy array

    def _original(self) -> Any:
        return np.asarray(self) if self._source is None else self._source

    def __setitem__(self, index: Any, value: Any) -> None:
        original = self._original()
        original[_unwrap(index)] = _unwrap(value)
        np.asarray(self)[...] = original

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        if self._source is None or args or kwargs:
            return super().astype(dtype, *args, **kwargs)
        return adapt(self._original().astype(dtype))

    def copy(self, *args: Any, **kwargs: Any) -> Any:
        return adapt(self._original().copy())

    def round(self, *args: Any, **kwargs: Any) -> Any:
        return adapt(self._original().round(*args, **kwargs))

    @property
    def at(self) -> Any:
        return _to_jax(self).at


@jax.tree_util.register_pytree_node_class
class _Table(_StandIn):
    """For data that is not held as one array of numbers."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def _original(self) -> Any:
        return self._source

    def __setitem__(self, index: Any, value: Any) -> None:
        self._source[_unwrap(index)] = _unwrap(value)

    def dot(self, other: Any) -> Any:
        return _apply(operator.matmul, self, other)

    def __len__(self) -> int:
        return len(self._source)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._source)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(to_numpy(self._source), dtype)

    def __jax_array__(self) -> jax.Array:
        return _to_jax(self)

    # As a pytree it can enter `scan` and jitted functions, and comes out as an array.
    def tree_flatten(self) -> tuple[list[jax.Array], None]:
        return [_to_jax(self)], None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: list[Any]) -> Any:
        return arrays[0]


def _apply(fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    convert = _to_jax if _holds_tracer((args, kwargs)) else _unwrap
    if convert is _to_jax and fn is operator.matmul:
        convert = _to_a_factor
    args, kwargs = map_leaves(
        lambda leaf: convert(leaf) if isinstance(leaf, _StandIn) else leaf,
        (args, kwargs),
    )
    return adapt(fn(*args, **kwargs))


def _unwrap(value: Any) -> Any:
    return value._original() if isinstance(value, _StandIn) else value


def _as_plain_array(value: Any) -> Any:
    return to_numpy(value) if isinstance(value, _StandIn) else value


def _to_jax(value: Any) -> jax.Array:
    array = to_numpy(value)
    if array.dtype.kind not in "biufc":
        raise ModelError(
            f"The model computes with data of type {array.dtype}, which JAX does not "
            "have. Pass numeric columns only, and `.cat.codes` for categories."
        )
    if precision.rounding_error(array) > _MAX_ROUNDING:
        raise ModelError(f"In the model, {precision.advice(array)}")
    return jnp.asarray(array)


def _to_a_factor(value: Any) -> Any:
    """In a matrix product, a sparse matrix stays sparse."""
    if not sparse.issparse(original := value._original()):
        return _to_jax(value)
    entries = original.tocoo()
    places = np.column_stack(entries.coords)
    return BCOO((_to_jax(entries.data), jnp.asarray(places)), shape=entries.shape)


def _holds_tracer(node: Any) -> bool:
    return any(map(is_traced, leaves(node)))


def _check_positions_are_labels(labels: pd.Index) -> None:
    if labels.dtype.kind in "iu" and not labels.equals(pd.RangeIndex(len(labels))):
        raise ModelError(
            "The model indexes pandas data in a way that works only by position, but "
            f"its labels are {labels[:3].tolist()}..., not 0, 1, 2... Pass it with "
            "`.to_numpy()` for positions, or reindex it by 0, 1, 2... first."
        )


def _method(name: str) -> Callable[..., Any]:
    def call(value: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(value, name)(*args, **kwargs)

    return lambda *args, **kwargs: _apply(call, *args, **kwargs)


def _define_operators() -> None:
    """In-place operators make a new value, as they do in JAX."""
    for name in (*_ARITHMETIC, *_LOGIC, *_COMPARISONS):
        fn = getattr(operator, f"__{name}__")
        setattr(_StandIn, f"__{name}__", lambda x, y, fn=fn: _apply(fn, x, y))
        if name not in _COMPARISONS:
            setattr(_StandIn, f"__i{name}__", lambda x, y, fn=fn: _apply(fn, x, y))
            setattr(_StandIn, f"__r{name}__", lambda x, y, fn=fn: _apply(fn, y, x))
    for name in ("__neg__", "__abs__", "__invert__"):
        setattr(_StandIn, name, _method(name))
    for name in _METHODS:
        setattr(_Array, name, _method(name))


_define_operators()
