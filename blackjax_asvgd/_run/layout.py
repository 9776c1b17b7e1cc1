"""How a stage's state is written down as named arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from blackjax_asvgd._run.state import Cloud


class Layout:
    """The names under which a record is stored: plain ``fields``, then ``records``.

    A field is an array, a Python number or None. A record has a layout of its own.
    """

    def __init__(
        self, build: Callable[..., Any], *fields: str, **records: "Layout"
    ) -> None:
        self._build, self._fields, self._records = build, fields, records

    def names(self, prefix: str) -> list[str]:
        names = [f"{prefix}/{name}" for name in self._fields]
        for name, layout in self._records.items():
            names += layout.names(f"{prefix}/{name}")
        return names

    def write(self, prefix: str, record: Any) -> dict[str, np.ndarray]:
        if record is None:
            return {}
        entries = {
            f"{prefix}/{name}": np.asarray(value)
            for name in self._fields
            if (value := getattr(record, name)) is not None
        }
        for name, layout in self._records.items():
            entries |= layout.write(f"{prefix}/{name}", getattr(record, name))
        return entries

    def read(self, prefix: str, entries: Mapping[str, np.ndarray]) -> Any:
        if not any(name.startswith(f"{prefix}/") for name in entries):
            return None
        values = {}
        for name in self._fields:
            array = entries.get(f"{prefix}/{name}")
            values[name] = array if array is None or array.ndim else array.item()
        for name, layout in self._records.items():
            values[name] = layout.read(f"{prefix}/{name}", entries)
        return self._build(**values)


class ListLayout(Layout):
    """Any number of records, each under its index."""

    def __init__(self, item: Layout) -> None:
        self._item = item

    def names(self, prefix: str) -> list[str]:
        return self._item.names(f"{prefix}/*")

    def write(self, prefix: str, record: Any) -> dict[str, np.ndarray]:
        entries = {f"{prefix}/length": np.asarray(len(record))}
        for index, item in enumerate(record):
            entries |= self._item.write(f"{prefix}/{index}", item)
        return entries

    def read(self, prefix: str, entries: Mapping[str, np.ndarray]) -> Any:
        indices = range(entries[f"{prefix}/length"])
        return [self._item.read(f"{prefix}/{index}", entries) for index in indices]


class MatrixLayout(Layout):
    """A dense matrix, or a sparse one by its rows."""

    def __init__(self) -> None:
        super().__init__(dict, "data", "indices", "indptr", "shape")

    def write(self, prefix: str, record: Any) -> dict[str, np.ndarray]:
        if sparse.issparse(record):
            return super().write(prefix, record.tocsr())
        return {f"{prefix}/data": record}

    def read(self, prefix: str, entries: Mapping[str, np.ndarray]) -> Any:
        data, *indices, shape = super().read(prefix, entries).values()
        return data if shape is None else sparse.csr_array((data, *indices), shape)


CLOUD = Layout(Cloud, "position", "logdensity", "gradient")
