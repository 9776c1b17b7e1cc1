"""Start values, and the lack of a good one, whatever the modelling library."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_asvgd._basics import draw_keys, find_name
from blackjax_asvgd._devices import Batched, Program
from blackjax_asvgd._frontends.vector import Shape

_NUM_POINTS = 16  # which differ in the sites without a value: one for each run


def start_rows(
    rng: np.random.Generator,
    values: Mapping[str, Any],
    shapes: Mapping[str, Shape],
    labels: list[str],
    unconstrain: Callable[[Array, dict[str, Array]], Array],
) -> tuple[np.ndarray, np.ndarray | None]:
    """``Target.given_points`` and ``Target.given_cloud``.

    ``shapes`` are the latent sites', and ``labels`` name each coordinate's site.
    ``unconstrain(key, values)`` makes one row, with NaN outside a site's support.
    """
    clouds, count = _broadcast(values, shapes)
    keys = draw_keys(rng, count or _NUM_POINTS)
    first = jax.tree.map(lambda leaf: leaf[0], (keys, clouds))
    program = Program(lambda args: unconstrain(*args), first)
    rows = Batched(program, first, len(keys))((keys, clouds)).astype(float)

    is_bad = ~np.isfinite(rows) & np.isin(labels, [*values])
    # A support may depend on sites without a value, which differ from row to row.
    is_kept = ~is_bad.any(axis=1)
    if not (is_kept.any() if count is None else is_kept.all()):
        raise ValueError(
            f"The start value of {labels[is_bad.sum(axis=0).argmax()]!r} is not inside "
            "the site's support. Give it as the model sees it (a scale, not its log), "
            "off the boundary, and with the sites that its support depends on."
        )
    rows = rows[is_kept]
    # A prior may lack a mean, as Cauchy's does.
    rows = np.where(np.isfinite(rows), rows, 0)
    return rows, None if count is None else rows


def for_each_draw(
    fn: Callable[[Array, dict[str, Array]], Any],
    draws: Mapping[str, np.ndarray],
    shapes: Mapping[str, Shape],
) -> Any:
    """``fn(key, values)``, for those of a result's pooled draws in ``shapes``."""
    values = {}
    for name, shape in shapes.items():
        if (value := draws.get(find_name(name, draws))) is None:
            raise ValueError(
                f"The result has no draws of the latent site {name!r}. Pass the model "
                "and the arguments that it was fitted with, and store every site."
            )
        if value.shape[1:] != shape:
            raise ValueError(
                f"This result is from another model or other data: its {name!r} has "
                f"the shape {value.shape[1:]}, where the model's has {shape}. Pass the "
                "model and the arguments that it was fitted with."
            )
        kind = float if value.dtype.kind == "f" else int
        values[name] = value.astype(jnp.result_type(kind))
    keys = draw_keys(np.random.default_rng(0), len(values[name]))
    first = jax.tree.map(lambda leaf: leaf[0], (keys, values))
    program = Program(lambda args: fn(*args), first)
    return Batched(program, first, min(len(keys), program.block_size()))((keys, values))


def no_finite_start(culprits: Collection[str]) -> str:
    """The error's text, given the sites whose log density is not finite."""
    culprit = "The gradient of the log density"
    if culprits:
        culprit = f"The log density of {', '.join(map(repr, culprits))}"
    return (
        f"{culprit} is NaN or infinite at every start tried. Check the data and "
        "the predictors for NaN and for values outside a site's support, or pass "
        "`initial_values` at which the model is finite."
    )


def _broadcast(
    values: Mapping[str, Any], shapes: Mapping[str, Shape]
) -> tuple[dict[str, np.ndarray], int | None]:
    """Give every value a leading axis. Also return the cloud's size, if it is one."""
    arrays, counts = {}, set()
    for name, value in values.items():
        if name not in shapes:
            raise ValueError(
                f"There is a start value for {name!r}, which is not a latent site. Use "
                f"these names: {', '.join(shapes)}."
            )
        array, shape = np.asarray(value, jnp.result_type(float)), shapes[name]
        if array.ndim > len(shape) and array.shape[array.ndim - len(shape) :] == shape:
            array = array.reshape(
                math.prod(array.shape[: array.ndim - len(shape)]), *shape
            )
            counts.add(len(array))
        elif array.shape not in ((), shape):
            raise ValueError(
                f"The start value of {name!r} has shape {array.shape}. Give it the "
                f"site's shape {shape}, or that behind a particle axis."
            )
        arrays[name] = array
    if len(counts) > 1:
        raise ValueError(
            f"The leaves of `initial_values` differ in their particle count: "
            f"{sorted(counts)}. Give every site the same number of particles."
        )
    count = max(counts, default=None)
    return {
        name: np.broadcast_to(array, (count or _NUM_POINTS, *shapes[name]))
        for name, array in arrays.items()
    }, count
