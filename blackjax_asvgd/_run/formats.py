"""The checkpoint's formats, entry by entry. Every version stays readable.

A file is a NumPy ``.npz`` archive without pickle. Its entry ``header`` is JSON, and the
others are arrays. docs/api.md describes them.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from blackjax_asvgd._run.settings import Settings
from blackjax_asvgd._run.state import Cloud, Cost, Draws, Run, Verdict
from blackjax_asvgd._run.target import Target

VERSION = 3
Entries = Mapping[str, np.ndarray]
# What version 1 chose by itself, and did not tell apart from the user's choice.
_DEFAULT_PARTICLES_OF_VERSION_1 = 256, 512


class Origin(NamedTuple):
    """What a run is of."""

    identity: dict[str, Any]  # the sites, the dtype, the key and the options
    defaults: list[str]  # the options whose values in `identity` were not the user's
    witness: Cloud  # a few points: the model is known by its values there
    start: dict[str, np.ndarray]  # the start values; empty if they were not recorded


class Contents(NamedTuple):
    origin: Origin
    run: Run  # at its first stage, since the states need the method to read them
    is_finished: bool
    place: dict[str, Any]  # the recipe, the stage and the round; empty if unknown
    states: Entries
    has_plain_angles: bool = False  # one number for an angle, and not two


def identity_of(target: Target, settings: Settings) -> dict[str, Any]:
    return {
        "sites": {
            name: target.sites.count(name) for name in dict.fromkeys(target.sites)
        },
        "shapes": {
            name: [*leaf.shape]
            for name, leaf in target.outputs.shapes.items()
            if name in target.sites
        },
        "dtype": str(target.centre.dtype),
        # A run may go on to another `min_ess`.
        **{name: value for name, value in vars(settings).items() if name != "min_ess"},
        "subsample_size": _batch_sizes(target),
    }


def _batch_sizes(target: Target) -> dict[str, int]:
    if target.minibatches is None:
        return {}
    batch = target.minibatches.draw(np.random.default_rng(0))
    return {plate: len(rows) for plate, rows in batch.items()}


def write(origin: Origin, run: Run, place: dict[str, Any], states: Entries) -> Entries:
    assert run.draws is not None
    header = {
        "format_version": VERSION,
        "identity": origin.identity,
        "defaults": origin.defaults,
        "run": {
            "num_gradients": run.cost.gradients,
            "num_sequential": run.cost.sequential,
            "num_nonfinite": run.cost.nonfinite,
            "num_steps": run.num_steps,
        },
        "attributes": dict(run.attributes),
        "verdict": run.verdict and [run.verdict.label, run.verdict.details],
        "place": place,
    }
    return {
        "header": np.asarray(json.dumps(header)),
        "cloud/position": run.draws.position,
        "cloud/logdensity": run.draws.logdensity,
        **({} if run.modes is None else {"cloud/mode": run.modes}),
        **({} if run.diverging is None else {"cloud/diverging": run.diverging}),
        "witness/position": origin.witness.position,
        "witness/value": origin.witness.logdensity,
        "witness/gradient": origin.witness.gradient,
        **{f"start/{name}": rows for name, rows in origin.start.items()},
        **{f"trace/{name}": values for name, values in run.trace.items()},
        **{f"paths/{number}": cloud for number, cloud in enumerate(run.paths)},
        **{f"states/{name}": array for name, array in states.items()},
    }


def _read_version_1(header: dict[str, Any], entries: Entries) -> Contents:
    """Its other entries served a recipe that is gone, and it stored no verdict."""
    identity, counters = _identity(header), header["run"]
    is_default = identity["num_particles"] in _DEFAULT_PARTICLES_OF_VERSION_1
    defaults = ["num_particles"] if is_default else []
    origin = Origin(identity, defaults, _witness(entries), {})
    run = _run(counters, entries).report(polish_steps=counters["polish_steps"])
    if counters["stage"] == "diverged":
        details = "The method diverged, so these particles are not the posterior."
        run = replace(run, verdict=Verdict("diverged", details))
    is_finished = counters["stage"] in ("done", "diverged")
    return Contents(origin, run, is_finished, {}, {}, has_plain_angles=True)


def _read_version_2(header: dict[str, Any], entries: Entries) -> Contents:
    start = _folder("start", entries)
    origin = Origin(_identity(header), header["defaults"], _witness(entries), start)
    verdict = header["verdict"] and Verdict(*header["verdict"])
    run = replace(_run(header["run"], entries), verdict=verdict)
    run = run.report(**header["attributes"])
    states = _folder("states", entries)
    return Contents(origin, run, verdict is not None, header["place"], states)


READERS: dict[int, Callable[[dict[str, Any], Entries], Contents]] = {
    1: _read_version_1,
    2: _read_version_2,
    3: _read_version_2,  # which adds the sites' shapes, and a finished run's states
}


def with_directions(contents: Contents, angles: frozenset[str]) -> Contents:
    """Migrate plain angles to points on the unit circle, which have their density."""
    origin, run = contents.origin, contents.run
    assert run.draws is not None
    sizes = origin.identity["sites"]

    def convert(rows: np.ndarray, *functions: Callable[..., Any]) -> np.ndarray:
        parts, ends = [], np.cumsum([*sizes.values()])
        for name, part in zip(sizes, np.split(rows, ends[:-1], axis=-1), strict=True):
            parts += [fn(part) for fn in functions] if name in angles else [part]
        return np.concatenate(parts, axis=-1)

    def unknown(part: np.ndarray) -> np.ndarray:
        return np.full_like(part, np.nan)

    witness = origin.witness._replace(
        position=convert(origin.witness.position, np.cos, np.sin),
        gradient=convert(origin.witness.gradient, unknown, unknown),
    )
    doubled = {name: 2 * sizes[name] for name in angles & sizes.keys()}
    identity = origin.identity | {"sites": sizes | doubled}
    return contents._replace(
        origin=origin._replace(identity=identity, witness=witness),
        run=replace(
            run,
            draws=run.draws._replace(
                position=convert(run.draws.position, np.cos, np.sin)
            ),
            paths=tuple(convert(cloud, np.cos, np.sin) for cloud in run.paths),
        ),
    )


def _identity(header: dict[str, Any]) -> dict[str, Any]:
    """A file from before an option ran without it, and must not pass for it."""
    return {"log_evidence": False, "relabel": False} | header["identity"]


def _run(counters: dict[str, Any], entries: Entries) -> Run:
    paths = _folder("paths", entries)
    return Run(
        draws=Draws(entries["cloud/position"], entries["cloud/logdensity"]),
        modes=entries.get("cloud/mode"),
        diverging=entries.get("cloud/diverging"),
        cost=Cost(
            counters["num_gradients"],
            counters["num_sequential"],
            counters["num_nonfinite"],
        ),
        num_steps=counters["num_steps"],
        trace=_folder("trace", entries),
        paths=tuple(paths[str(number)] for number in range(len(paths))),
    )


def _witness(entries: Entries) -> Cloud:
    found = _folder("witness", entries)
    return Cloud(found["position"], found["value"], found["gradient"])


def _folder(name: str, entries: Entries) -> dict[str, np.ndarray]:
    return {
        path.removeprefix(f"{name}/"): array
        for path, array in entries.items()
        if path.startswith(f"{name}/")
    }
