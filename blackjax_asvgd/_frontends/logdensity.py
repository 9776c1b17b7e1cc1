"""A plain log density on a pytree, as a problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from blackjax_asvgd._basics import as_cloud, as_position, check_callable, float64_hint
from blackjax_asvgd._devices import Program, check_indices, differentiate
from blackjax_asvgd._frontends.positions import Positions
from blackjax_asvgd._frontends.problem import AxisNames, Problem
from blackjax_asvgd._frontends.stored import stored_names
from blackjax_asvgd._frontends.vector import generic_point
from blackjax_asvgd._run import Target


def read_logdensity(
    logdensity_fn: Callable[[Any], Array],
    position: Any,
    particles: Any = None,
    var_names: Any = None,
) -> Problem:
    check_callable(logdensity_fn)
    position = jax.device_get(as_position(position, "initial_position"))
    (leaves, structure), names = jax.tree.flatten(position), _names_of(position)
    centre = np.concatenate([leaf.ravel() for leaf in leaves])
    centre = centre.astype(np.promote_types(centre.dtype, np.float32))
    unravel = Positions(position).unravel

    def by_name(row: Array) -> dict[str, Array]:
        return dict(zip(names, jax.tree.leaves(unravel(row)), strict=True))

    density, plain = differentiate(lambda row: logdensity_fn(unravel(row)), centre)
    check_indices(plain, generic_point(centre))
    target = Target(
        centre=centre,
        sites=[n for n, leaf in zip(names, leaves, strict=True) for _ in leaf.flat],
        unbounded=np.full(len(centre), True),
        density=density,
        outputs=Program(by_name, centre),
        explain_failure=lambda _: (
            "`logdensity_fn` or its gradient is NaN or infinite at every start tried. "
            "Check the data for NaN, and pass an `initial_position` where both are "
            "finite."
        ),
        precision_advice=float64_hint(centre.dtype),
    )
    if particles is not None:
        rows = _given_rows(particles, structure, leaves)
        target = replace(target, given_points=rows, given_cloud=rows)
    axes: AxisNames = {n: [None] * x.ndim for n, x in zip(names, leaves, strict=True)}
    return Problem(target, axes, stored=stored_names(var_names, names))


def _names_of(position: Any) -> list[str]:
    paths: dict[str, str] = {}
    for path, _ in jax.tree.leaves_with_path(position):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isidentifier() else f"x{name}"
        if name in paths:
            raise ValueError(
                f"The leaves {paths[name]} and {jax.tree_util.keystr(path)} of "
                f"`initial_position` would both be stored as {name!r}. Rename one."
            )
        paths[name] = jax.tree_util.keystr(path)
    return [*paths]


def _given_rows(particles: Any, structure: Any, leaves: list[np.ndarray]) -> np.ndarray:
    parts, given = jax.tree.flatten(as_cloud(particles, "initial_particles"))
    if given != structure or [x.shape[1:] for x in parts] != [x.shape for x in leaves]:
        raise ValueError(
            "`initial_particles` must be shaped like `initial_position`, with a "
            "leading particle axis on each leaf, but its shapes are "
            f"{jax.tree.map(np.shape, particles)}."
        )
    return np.hstack([np.asarray(part, float).reshape(len(part), -1) for part in parts])
