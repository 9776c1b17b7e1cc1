"""The stages' states, as JSON and arrays. A record's fields are those of its class.

A state is made of this package's ``NamedTuple``s, lists, dense or sparse arrays,
numbers and None. Whatever it holds twice is stored once, and is one object again when
it is read.
"""

import json
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse


class OutdatedError(Exception):
    """A stored record's class is gone, or has other fields now."""


def write_states(states: Mapping[str, Any]) -> dict[str, np.ndarray]:
    entries: dict[str, np.ndarray] = {}
    nodes: list[Any] = []  # each comes after its parts, and holds their numbers
    known: dict[int, tuple[int, Any]] = {}  # it keeps each value, and so its id, alive

    def add(value: Any) -> int:
        if id(value) not in known:
            nodes.append(node_for(value))
            known[id(value)] = len(nodes) - 1, value
        return known[id(value)][0]

    def node_for(value: Any) -> list[Any]:
        if hasattr(value, "_fields"):
            fields = {name: add(part) for name, part in value._asdict().items()}
            return ["record", type(value).__module__, type(value).__name__, fields]
        if isinstance(value, list | tuple):
            return ["list", *map(add, value)]
        if sparse.issparse(value):
            rows = value.tocsr()
            return ["sparse", add([rows.data, rows.indices, rows.indptr]), rows.shape]
        if np.ndim(value) == 0:
            return ["number", np.asarray(value).item()]
        entries[str(len(nodes))] = np.asarray(value)
        return ["array"]

    roots = {name: add(state) for name, state in states.items()}
    return entries | {"tree": np.asarray(json.dumps([roots, nodes]))}


def read_states(entries: Mapping[str, np.ndarray]) -> dict[str, Any]:
    roots, nodes = json.loads(entries["tree"].item())
    values: list[Any] = []
    for node in nodes:
        match node:
            case ["record", module, name, fields]:
                kind = _class_of(module, name, [*fields])
                values.append(kind(*(values[n] for n in fields.values())))
            case ["list", *items]:
                values.append([values[n] for n in items])
            case ["sparse", arrays, shape]:
                values.append(sparse.csr_array(tuple(values[arrays]), tuple(shape)))
            case ["number", number]:
                values.append(number)
            case ["array"]:
                values.append(entries[str(len(values))])
    return {name: values[number] for name, number in roots.items()}


def _class_of(module: str, name: str, fields: list[str]) -> Any:
    """A file can name nothing but our own records, so reading it runs no other code."""
    is_ours = module.startswith("blackjax_asvgd.")
    kind = getattr(sys.modules.get(module), name, None) if is_ours else None
    if not isinstance(kind, type) or [*getattr(kind, "_fields", [None])] != fields:
        raise OutdatedError(name)
    return kind
