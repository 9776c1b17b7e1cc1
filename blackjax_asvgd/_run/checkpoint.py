"""Saving a run as it goes, and taking it up again."""

import json
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from blackjax_asvgd._run.formats import (
    READERS,
    Contents,
    Origin,
    identity_of,
    with_directions,
    write,
)
from blackjax_asvgd._run.stage import Method
from blackjax_asvgd._run.state import Cloud, Run
from blackjax_asvgd._run.target import Settings, Target

_MAX_SHARE_OF_TIME = 0.1
_NUM_WITNESSES = 8


class Checkpoint:
    """Building one reads the file, if there is one. Reading never changes it."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        target: Target,
        settings: Settings,
        defaults: list[str],
    ) -> None:
        """``defaults`` are the settings that the user left to us."""
        self._path, self._target = Path(path), target
        self._defaults, self._next_save = defaults, 0.0
        self._witness: Cloud | None = None
        self.saved = self._read() if self._path.exists() else None
        self.settings = settings
        if self.saved is not None:
            # A default that has changed since must not lock the user out.
            origin = self.saved.origin
            kept = {n: origin.identity[n] for n in defaults if n in origin.defaults}
            self.settings = replace(settings, **kept)
            self._check_call(origin)

    def attach(self, evaluate: Callable[[np.ndarray], Cloud]) -> None:
        """Take the compiled log density, and check the file against it."""
        self._evaluate = evaluate
        if self.saved is not None:
            self._check_model(self.saved.origin.witness)

    def resume(self, method: Method) -> Run | None:
        """The run just as it stood, if it was this very method that saved it."""
        saved = self.saved
        if saved is None or saved.place.get("recipe") != _signature(method):
            return None
        states = {
            stage.name: state
            for stage in method.stages
            if stage.layout is not None
            and (state := stage.layout.read(stage.name, saved.states)) is not None
        }
        stage, number = saved.place["stage"], saved.place["round"]
        return replace(saved.run, stage=stage, round=number, states=states)

    def save_if_due(self, method: Method, run: Run) -> None:
        if time.monotonic() >= self._next_save:
            self.save(method, run)

    def save(self, method: Method, run: Run) -> None:
        """Replace the file atomically."""
        began = time.monotonic()
        if jax.process_index() > 0 or run.draws is None:
            return
        if self._witness is None:
            points = np.concatenate(run.draws.position)[:_NUM_WITNESSES]
            self._witness = self._evaluate(points)
        identity = identity_of(self._target, self.settings)
        origin = Origin(identity, self._defaults, self._witness, self._start())
        place = {"recipe": _signature(method), "stage": run.stage, "round": run.round}
        states: dict[str, np.ndarray] = {}
        for stage in method.stages if run.verdict is None else ():
            if stage.layout is not None:
                states |= stage.layout.write(stage.name, run.states.get(stage.name))
        entries: Any = write(origin, run, place, states)

        scratch = self._path.with_name(self._path.name + ".partial")
        with scratch.open("wb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(self._path)
        self._next_save = began + (time.monotonic() - began) / _MAX_SHARE_OF_TIME

    def _read(self) -> Contents:
        try:
            with self._path.open("rb") as file, np.load(file) as archive:
                entries = {name: archive[name] for name in archive.files}
            header = json.loads(entries["header"].item())
            reader = READERS.get(header["format_version"])
            contents = None if reader is None else reader(header, entries)
        except PermissionError:
            raise
        except Exception as error:  # damage shows as almost any kind of error
            raise self._refusal("is truncated, damaged or not a checkpoint") from error
        if contents is None:
            raise self._refusal(
                f"has format version {header['format_version']}, which needs a newer "
                "blackjax_asvgd"
            )
        if contents.has_plain_angles and self._target.angles:
            return with_directions(contents, self._target.angles)
        return contents

    def _start(self) -> dict[str, np.ndarray]:
        target = self._target
        given = {"points": target.given_points, "cloud": target.given_cloud}
        return {"centre": target.centre} | {
            name: rows for name, rows in given.items() if rows is not None
        }

    def _check_call(self, saved: Origin) -> None:
        for name, value in identity_of(self._target, self.settings).items():
            if saved.identity.get(name, value) != value:
                label = "rng_key" if name == "seed" else name
                raise self._refusal(
                    f"is from another model or call: it has {label} = "
                    f"{saved.identity[name]}, where this call has {value}"
                )
        start = self._start()
        if saved.start and not (
            saved.start.keys() == start.keys()
            and all(saved.start[name].shape == start[name].shape for name in start)
            and all(np.allclose(saved.start[n], start[n], atol=1e-6) for n in start)
        ):
            raise self._refusal("is from a call with other start values")

    def _check_model(self, old: Cloud) -> None:
        """Values outlast changes to the code and to JAX. A NaN gradient is unknown."""
        new = self._evaluate(old.position)
        rounding = 100 * np.finfo(self._target.centre.dtype).eps
        slack = np.sqrt(rounding) * np.abs(old.gradient).max(axis=0)
        is_level = np.allclose(new.logdensity, old.logdensity, rounding, rounding)
        if not is_level or np.any(np.abs(new.gradient - old.gradient) > slack):
            raise self._refusal(
                "is from another model or other data: the log density differs"
            )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} {reason}. It is untouched. To start afresh, "
            "pass another `checkpoint` path or move the file away."
        )


def _signature(method: Method) -> list[Any]:
    signature: list[Any] = [method.revision]
    for stage in method.stages:
        signature += stage.layout.names(stage.name) if stage.layout else [stage.name]
    return signature
