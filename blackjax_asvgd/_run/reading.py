"""Reading a checkpoint, to go on from it or to start from it. It is never changed."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blackjax_asvgd._run.formats import READERS, Contents, identity_of, with_directions
from blackjax_asvgd._run.records import OutdatedError, read_states
from blackjax_asvgd._run.settings import Settings
from blackjax_asvgd._run.stage import Method
from blackjax_asvgd._run.state import Run
from blackjax_asvgd._run.target import Target


class UnreadableError(ValueError):
    """Its text says what is wrong with the file, and follows the file's name."""


def read_file(path: Path, target: Target) -> Contents:
    try:
        with path.open("rb") as file, np.load(file) as archive:
            entries = {name: archive[name] for name in archive.files}
        header = json.loads(entries["header"].item())
        reader = READERS.get(header["format_version"])
        contents = None if reader is None else reader(header, entries)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # damage shows as almost any kind of error
        raise UnreadableError("is truncated, damaged or not a checkpoint") from error
    if contents is None:
        raise UnreadableError(
            f"has format version {header['format_version']}, which needs a newer "
            "blackjax_asvgd"
        )
    if contents.has_plain_angles and target.angles:
        return with_directions(contents, target.angles)
    return contents


def read_warm_start(
    path: str | os.PathLike[str], target: Target, settings: Settings
) -> Contents:
    """A file whose latent sites are the target's. Its data and options may differ."""

    def refusal(reason: Any) -> ValueError:
        return ValueError(
            f"The `warm_start` file {path} {reason}. Pass the `checkpoint` of a run of "
            "this model, or leave `warm_start` out."
        )

    try:
        saved = read_file(Path(path), target)
    except UnreadableError as error:
        raise refusal(error) from error
    old, new = saved.origin.identity, identity_of(target, settings)
    if [*old["sites"]] != [*new["sites"]]:
        raise refusal(
            f"has the latent sites {[*old['sites']]}, where this model has "
            f"{[*new['sites']]}"
        )
    for key, word in (("shapes", "shape"), ("sites", "size")):
        for name in old.get(key, {}):
            if old[key][name] != new[key].get(name, old[key][name]):
                raise refusal(
                    f"has the {word} {old[key][name]} for the site {name!r}, where "
                    f"this model has {new[key][name]}"
                )
    return saved


def with_states(saved: Contents, method: Method) -> Run | None:
    """The run just as it stood, if it was this very method that saved it."""
    if saved.place.get("recipe") != signature(method):
        return None
    try:
        states = read_states(saved.states)
    except OutdatedError:
        return None
    stage, number = saved.place["stage"], saved.place["round"]
    return replace(saved.run, stage=stage, round=number, states=states)


def signature(method: Method) -> list[Any]:
    return [method.revision, *(stage.name for stage in method.stages(Run()))]
