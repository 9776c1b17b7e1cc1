"""Saving a run as it goes, and taking it up again."""

import contextlib
import os
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh

from blackjax_asvgd._basics import evenly
from blackjax_asvgd._devices import leads, wait_for_processes
from blackjax_asvgd._run.formats import Origin, identity_of, write
from blackjax_asvgd._run.reading import UnreadableError, read_file, signature
from blackjax_asvgd._run.records import write_states
from blackjax_asvgd._run.settings import Settings
from blackjax_asvgd._run.stage import Method
from blackjax_asvgd._run.state import Cloud, Run
from blackjax_asvgd._run.target import Target

_MAX_SHARE_OF_TIME = 0.1  # that saving may add to a run
# The witnesses are the draws, or as many of them as hold this many numbers.
_WITNESS_NUMBERS, _MIN_WITNESSES = 2**19, 8


class Checkpoint:
    """Building one reads the file, if there is one. Reading never changes it."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        target: Target,
        settings: Settings,
        defaults: list[str],
        mesh: Mesh | None,
    ) -> None:
        """``defaults`` are the settings that the user left to us."""
        self._path, self._target = Path(path), target
        self._defaults, self._next_save = defaults, 0.0
        self._witness: Cloud | None = None
        self._warned_of: set[str] = set()
        self._is_writer = leads(mesh)
        wait_for_processes(mesh)  # since the writer may still be ending its last run
        self._stamp = _stamp_of(self._path)  # as this run last saw the file
        try:
            self.saved = read_file(self._path, target) if self._path.exists() else None
        except UnreadableError as error:
            raise self._refusal(str(error)) from error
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

    def is_vouched_for(self) -> bool:
        """Whether the saved draws are of this model, as far as can be told.

        Files from version 0.2 have one point for all their witnesses, so their draws'
        log densities must serve. Those were rounded otherwise, and prove less.
        """
        assert self.saved is not None and self.saved.run.draws is not None
        if np.ptp(self.saved.origin.witness.position, axis=0).any():
            return True
        position, logdensity = self.saved.run.draws
        return np.allclose(self._evaluate(position).logdensity, logdensity, 1e-4, 0.01)

    def save_if_due(self, method: Method, run: Run) -> None:
        if run.verdict is None and time.monotonic() >= self._next_save:
            self.save(method, run)

    def save(self, method: Method, run: Run) -> None:
        """Replace the file atomically. If that fails, the last one stays."""
        if run.draws is None:
            return
        # On a mesh this is a collective call. Every process makes the first save and
        # the last, whereas the clock decides on the others.
        if self._witness is None or run.verdict is not None:
            rows = np.unique(np.concatenate(run.draws.position), axis=0)
            count = max(_WITNESS_NUMBERS // rows.shape[1], _MIN_WITNESSES)
            self._witness = self._evaluate(
                rows[evenly(len(rows), min(count, len(rows)))]
            )
        if not self._is_writer:
            return
        began = time.monotonic()
        identity = identity_of(self._target, self.settings)
        origin = Origin(identity, self._defaults, self._witness, self._start())
        place = {"recipe": signature(method), "stage": run.stage, "round": run.round}
        self._replace_file(write(origin, run, place, write_states(run.states)))
        self._next_save = began + (time.monotonic() - began) / _MAX_SHARE_OF_TIME

    def _replace_file(self, entries: Any) -> None:
        # Another call may have been given this path, and must not share the scratch.
        call = zlib.crc32(repr(self.settings).encode())
        scratch = self._path.with_name(f"{self._path.name}.{call:08x}.partial")
        try:
            with scratch.open("wb") as file:
                np.savez(file, **entries)
                file.flush()
                os.fsync(file.fileno())
            if _stamp_of(self._path) in (None, self._stamp):
                stamp = _stamp_of(scratch)
                scratch.replace(self._path)
                self._stamp = stamp
            else:
                self._warn(
                    "has been written by another run since this one began",
                    "That file is kept, and this run goes on unsaved. Give each run a "
                    "`checkpoint` path of its own.",
                )
        except (OSError, MemoryError) as error:
            self._warn(
                f"could not be saved: {error!r}",
                "The run goes on, and will try again. Any earlier file is kept. Free "
                "some space, or check the folder's permissions.",
            )
        finally:
            with contextlib.suppress(OSError):
                scratch.unlink()

    def _warn(self, cause: str, remedy: str) -> None:
        """Once for each remedy."""
        if remedy not in self._warned_of:
            self._warned_of.add(remedy)
            text = f"The checkpoint {self._path} {cause}. {remedy}"
            warnings.warn(text, UserWarning, stacklevel=3)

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
        size = np.abs(old.logdensity[np.isfinite(old.logdensity)]).max(initial=0)
        is_level = np.allclose(new.logdensity, old.logdensity, 0, rounding * (1 + size))
        if not is_level or np.any(np.abs(new.gradient - old.gradient) > slack):
            raise self._refusal(
                "is from another model or other data: the log density differs. For "
                "new data, it can serve as a `warm_start`"
            )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} {reason}. It is untouched. To start afresh, "
            "pass another `checkpoint` path or move the file away."
        )


def _stamp_of(path: Path) -> tuple[int, ...] | None:
    """What tells one file under this name from the next. Renaming keeps it."""
    with contextlib.suppress(FileNotFoundError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None
