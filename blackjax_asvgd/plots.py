"""Pictures of a run. The one place that knows Matplotlib.

Each function draws on the axes that it is given, or on new ones, and returns them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from blackjax_asvgd._result import Result, groups_of

__all__ = ["plot_convergence", "plot_paths", "plot_run"]

_GRID_SIZE = 150  # points along each axis, at which level lines look smooth
# A normal density in two dimensions has fallen by these amounts at 0.5, 1, ... 3.5 sds.
_LEVELS = np.arange(3.5, 0, -0.5) ** 2 / 2


def plot_paths(
    paths: Any,
    logdensity_fn: Callable[[Array], Array] | None = None,
    *,
    variables: Sequence[str] | None = None,
    max_paths: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Particle paths, from blue circles to red squares, over a density's level lines.

    Parameters
    ----------
    paths
        A steps x particles x 2 array, or a result of ``sample(..., record_every=k)``.
    logdensity_fn
        The log density of a point in the plane, for the level lines.
    variables
        Two of a result's coordinates, such as ``["mu", "z[0]"]``. None takes the
        first two.
    max_paths
        The most lines to draw. Every particle's start and end is marked.
    ax
        The axes to draw on.

    Examples
    --------
    >>> start = np.random.default_rng(0).normal(size=(20, 2))
    >>> ax = plot_paths(np.stack([start + 3, start]), lambda x: -x @ x / 2)
    """
    labels = ["", ""]
    if hasattr(paths, "posterior"):
        labels, paths = _recorded_paths(paths, variables)
    paths = np.asarray(paths, float)
    if paths.ndim != 3 or paths.shape[2] != 2:
        raise ValueError(
            f"`paths` has shape {paths.shape}, but it must be steps x particles x 2. "
            "Select two coordinates."
        )
    ax = ax or _new_axes()
    lines = list(paths[:, :max_paths].swapaxes(0, 1))
    ax.add_collection(LineCollection(lines, colors="0.55", linewidths=0.3, alpha=0.5))
    for (x, y), colour, marker in (
        (paths[0].T, "tab:blue", "o"),
        (paths[-1].T, "tab:red", "s"),
    ):
        ax.scatter(x, y, s=6, c=colour, marker=marker, linewidths=0, zorder=3)
    if logdensity_fn is not None:
        _draw_levels(ax, logdensity_fn)
    if any(labels):
        ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def plot_convergence(
    curves: Any, x: str = "step", y: str = "ksd", *, ax: Axes | None = None
) -> Axes:
    """An error for each of several methods, on logarithmic axes.

    Parameters
    ----------
    curves
        A report from ``compare``, or a dict from a label to a table (a DataFrame or a
        dict of arrays) with the columns ``x`` and ``y``.
    x, y
        Column names. A report has "step", "gradient_evaluations" and "ksd".
    ax
        The axes to draw on.

    Examples
    --------
    >>> ax = plot_convergence({"ours": {"step": [1, 10], "error": [1, 0.1]}}, y="error")
    """
    curves = curves if isinstance(curves, Mapping) else curves.convergence
    for label, table in curves.items():
        if x not in table or y not in table:
            raise ValueError(
                f"The curve {label!r} lacks the column {x!r} or {y!r}. Choose `x` and "
                f"`y` from {list(table)}."
            )
    ax = ax or _new_axes()
    for label, table in curves.items():
        ax.plot(table[x], table[y], marker=".", markersize=3, label=label)
    ax.set(xscale="log", yscale="log")
    ax.set(
        xlabel=x.replace("_", " "), ylabel="KSD" if y == "ksd" else y.replace("_", " ")
    )
    ax.legend(fontsize="small")
    return ax


def plot_run(idata: Result, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """A run's own trace, with a line for each chain.

    For ASVGD the panels are the force, the step size and the share of particles that
    restarted. For other methods they are the mean log density, the step size and, if
    there is one, the acceptance rate.

    Parameters
    ----------
    idata
        A result of ``sample``.
    axes
        One for each panel.
    """
    trace = _group(idata, "trace", "Let the run take at least one step.")
    first = "force_norm" if "force_norm" in trace else "lp"
    names = [
        n for n in (first, "step_size", "restarts", "acceptance_rate") if n in trace
    ]
    if axes is None:
        axes = list(_new_axes(len(names)))
    if len(axes) != len(names):
        raise ValueError(
            f"`axes` has {len(axes)} entries. Pass one for each of {names}."
        )
    for ax, name in zip(axes, names, strict=True):
        ax.plot(trace["iteration"], trace[name].T, linewidth=1)
        ax.set_ylabel(name.replace("_", " "))
        if name == "force_norm":
            ax.set_yscale("log")
    axes[-1].set_xlabel("step")
    return list(axes)


def _new_axes(count: int = 1) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(count, sharex=True, layout="constrained")[1]


def _group(idata: Result, name: str, remedy: str) -> Any:
    groups = groups_of(idata)
    if name not in groups:
        raise ValueError(f"The result has no group {name!r}. {remedy}")
    return groups[name]


def _recorded_paths(
    idata: Result, variables: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    """Two coordinates of all chains, ending at the draws that were returned."""
    columns = {}
    recorded = _group(idata, "paths", "Sample with `record_every=1` or more.")
    for name, path in recorded.items():
        final = idata.posterior[name].values[:, None]
        values = np.concatenate(np.concatenate([path.values, final], axis=1), axis=1)
        for index in np.ndindex(values.shape[2:]):
            columns[f"{name}{list(index) or ''}"] = values[:, :, *index]
    labels = list(variables or columns)[: None if variables else 2]
    if len(labels) != 2 or not columns.keys() >= set(labels):
        raise ValueError(
            f"`variables` is {labels}. Name two coordinates, such as "
            f"{list(columns)[:6]}."
        )
    return labels, np.stack([columns[label] for label in labels], axis=-1)


def _draw_levels(ax: Axes, logdensity_fn: Callable[[Array], Array]) -> None:
    xlim, ylim = ax.get_xlim(), ax.get_ylim()
    x, y = np.meshgrid(np.linspace(*xlim, _GRID_SIZE), np.linspace(*ylim, _GRID_SIZE))
    points = jax.numpy.asarray(np.column_stack([x.ravel(), y.ravel()]))
    heights = np.ma.masked_invalid(np.asarray(jax.vmap(logdensity_fn)(points)))
    style: Any = {"colors": "k", "linewidths": 0.5, "linestyles": "solid"}
    ax.contour(x, y, heights.reshape(x.shape), heights.max() - _LEVELS, **style)
