"""Saving and loading a run, as a NumPy ``.npz`` archive without pickle.

The entry ``header`` is JSON: the format version, the settings, the sites and the run's
plain fields. Arrays are entries named by their path, such as ``cloud/position``.
"""

import dataclasses
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from blackjax_asvgd._engine.sampler import Sampler
from blackjax_asvgd._engine.state import Cloud, Probe, Run
from blackjax_asvgd.adaptation import Whitening
from blackjax_asvgd.adaptation._moments import Moments

FORMAT_VERSION = 1
_MAX_SHARE_OF_TIME = 0.1
_NUM_WITNESSES = 8


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], sampler: Sampler) -> None:
        self._path, self._sampler = Path(path), sampler
        self._next_save = 0.0
        self._witness: dict[str, np.ndarray] = {}

    def load(self) -> Run | None:
        """The saved run, or None if there is no file. The file is never changed."""
        if not self._path.exists():
            return None
        try:
            with self._path.open("rb") as file, np.load(file) as archive:
                entries = {name: archive[name] for name in archive.files}
            header = json.loads(entries.pop("header").item())
            version = header["format_version"]
            if version == FORMAT_VERSION:
                tree = _nest({**entries, **header["run"]})
                run, self._witness = _to_run(tree), tree["witness"]
        except PermissionError:
            raise
        except Exception as error:  # damage shows as almost any kind of error
            raise self._refusal("is truncated, damaged or not a checkpoint") from error
        if version != FORMAT_VERSION:
            raise self._refusal(
                f"has format version {version}, which needs a newer blackjax_asvgd"
            )
        self._check_origin(header["identity"])
        self._check_start(tree.get("start"))
        return run

    def save(self, run: Run, *, force: bool = False) -> None:
        """Replace the file atomically, unless it was saved only a moment ago."""
        began = time.monotonic()
        if jax.process_index() > 0 or (began < self._next_save and not force):
            return
        if not self._witness:
            points = np.concatenate(run.cloud.position)[:_NUM_WITNESSES]
            values, gradients = self._sampler.evaluate(points)
            self._witness = {"position": points, "value": values, "gradient": gradients}
        origin = {"witness": self._witness, "start": self._start()}
        leaves = dict(_flatten(vars(run) | origin))
        arrays = {k: v for k, v in leaves.items() if isinstance(v, np.ndarray)}
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity(),
            "run": {k: v for k, v in leaves.items() if k not in arrays},
        }
        scratch = self._path.with_name(self._path.name + ".partial")
        with scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(self._path)
        self._next_save = began + (time.monotonic() - began) / _MAX_SHARE_OF_TIME

    def _identity(self) -> dict[str, Any]:
        target = self._sampler.target
        return {
            "sites": {
                name: target.sites.count(name) for name in dict.fromkeys(target.sites)
            },
            "dtype": str(target.centre.dtype),
            **dataclasses.asdict(self._sampler.settings),
        }

    def _check_origin(self, saved: dict[str, Any]) -> None:
        """The model is known by its values, which outlast changes to code and JAX."""
        for name, value in self._identity().items():
            if saved.get(name) != value:
                label = "rng_key" if name == "seed" else name
                raise self._refusal(
                    f"is from another model or call: it has {label} = "
                    f"{saved.get(name)}, where this call has {value}"
                )
        values, gradients = self._sampler.evaluate(self._witness["position"])
        rounding = 100 * np.finfo(self._sampler.target.centre.dtype).eps
        old_values, old_gradients = self._witness["value"], self._witness["gradient"]
        slack = np.sqrt(rounding) * np.abs(old_gradients).max(axis=0)
        if not np.allclose(values, old_values, rounding, rounding) or np.any(
            np.abs(gradients - old_gradients) > slack
        ):
            raise self._refusal(
                "is from another model or other data: the log density differs"
            )

    def _start(self) -> dict[str, np.ndarray]:
        target = self._sampler.target
        given = {"points": target.given_points, "cloud": target.given_cloud}
        return {"centre": target.centre} | {
            name: rows for name, rows in given.items() if rows is not None
        }

    def _check_start(self, saved: dict[str, np.ndarray] | None) -> None:
        """Files that do not say how they started are taken on trust."""
        start = self._start()
        if saved is not None and not (
            saved.keys() == start.keys()
            and all(saved[name].shape == start[name].shape for name in start)
            and all(np.allclose(saved[name], start[name], atol=1e-6) for name in start)
        ):
            raise self._refusal("is from a call with other start values")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} {reason}. It is untouched. To start afresh, "
            "pass another `checkpoint` path or move the file away."
        )


def _flatten(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, tuple):
        node = node._asdict() if hasattr(node, "_asdict") else dict(enumerate(node))
    if isinstance(node, dict):
        for name, child in node.items():
            yield from _flatten(child, f"{prefix}{name}/")
    else:
        yield prefix[:-1], node


def _nest(leaves: dict[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for path, leaf in leaves.items():
        *parents, name = path.split("/")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = leaf
    return tree


def _to_run(tree: dict[str, Any]) -> Run:
    fields = {
        name: value for name, value in tree.items() if name not in ("witness", "start")
    }
    fields["cloud"] = Cloud(**tree["cloud"])
    fields["whitening"] = Whitening(**tree["whitening"])
    fields["paths"] = tuple(tree.get("paths", {}).values())
    if (probe := tree["probe"]) is not None:
        parts = {
            "walkers": Cloud(**probe["walkers"]),
            "moments": Moments(**probe["moments"]),
        }
        fields["probe"] = Probe(**probe | parts)
    return Run(**fields)
