"""From a PyMC model to a problem for the run loop."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_constants
from pytensor.tensor import TensorVariable
from scipy import sparse

from blackjax_asvgd._basics import float64_hint
from blackjax_asvgd._devices import Batched, Program, differentiate_by_rows
from blackjax_asvgd._frontends import room
from blackjax_asvgd._frontends.problem import AxisNames, Forecast, Problem
from blackjax_asvgd._frontends.pymc.density import FlatModel
from blackjax_asvgd._frontends.pymc.forecasts import Forecasts, depends_on
from blackjax_asvgd._frontends.pymc.graphs import to_jax
from blackjax_asvgd._frontends.pymc.mixtures import component_means, mixtures_of
from blackjax_asvgd._frontends.pymc.starts import Source, positions_of, read_starts
from blackjax_asvgd._frontends.spikes import as_spikes
from blackjax_asvgd._frontends.stored import stored_names
from blackjax_asvgd._frontends.vector import Shape
from blackjax_asvgd._run import Target


class Shown(NamedTuple):
    """A variable of the result."""

    graph: TensorVariable
    dims: tuple[str | None, ...]


def variables_of(model: pm.Model) -> dict[str, Shown]:
    return {
        variable.name: Shown(variable, _dims(model, variable))
        for variable in (*model.free_RVs, *model.deterministics)
    }


class PymcReader:
    """A ``Reader``. The posterior gets the variables ``shown``, or else the model's."""

    def __init__(
        self,
        model: pm.Model,
        shown: dict[str, Shown] | None = None,
        sources: Mapping[str, Source] | None = None,
    ) -> None:
        self._model, self._shown = model, shown or variables_of(model)
        self._sources = sources or {}
        self.flat = FlatModel(model)
        self.density, self.centre = self.flat.density, self.flat.centre
        self.precision_advice = float64_hint(
            self.centre.dtype,
            '`pytensor.config.floatX = "float64"`, before you build the model',
        )

    def starts(
        self,
        rng: np.random.Generator,
        strategy: Callable[..., Any] | None,
        values: Mapping[str, Any] | None,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        if strategy is not None or not isinstance(values, Mapping | None):
            raise TypeError(
                "`init_strategy` is for NumPyro models. For this one, pass "
                "`initial_values`, a dict from the variables' names to values."
            )
        return (None, None) if values is None else read_starts(rng, self.flat, values)

    def site_values(self) -> Program:
        return self._outputs(room.room_for_a_draw(1, self.centre.dtype), [], None)

    def problem(
        self, num_draws: int, log_likelihood: bool | None, var_names: Any = None
    ) -> Problem:
        model, flat, centre = self._model, self.flat, self.flat.centre
        notes: list[str] = []
        space = room.room_for_a_draw(num_draws, centre.dtype)
        stored = stored_names(var_names, [*self._shown])
        outputs = self._outputs(space, notes, stored)
        target = Target(
            centre=centre,
            sites=flat.labels,
            unbounded=np.array([flat.transforms[name] is None for name in flat.labels]),
            density=self.density,
            outputs=outputs,
            explain_failure=flat.explain_failure,
            precision_advice=self.precision_advice,
            angles=flat.angles,
            auxiliary_log_mass=flat.radial_log_mass(),
        )
        if mixtures_of(flat):
            spikes = as_spikes(partial(component_means, flat), centre)
            target = replace(target, spikes=spikes)
        size = sum(value.size for value in flat.observed.values())
        pointwise_notes: list[str] = []
        has_pointwise = size and room.keeps_pointwise(
            log_likelihood, size, space, pointwise_notes
        )
        axis_names: AxisNames = {n: [*v.dims] for n, v in self._shown.items()}
        axis_names |= {v.name: [*_dims(model, v)] for v in model.observed_RVs}
        constants = _constants(model)
        return Problem(
            target,
            axis_names,
            observed={name: np.array(value) for name, value in flat.observed.items()},
            constants=constants,
            dims={name: _dims(model, model[name]) for name in constants},
            coords={
                dim: _as_labels(labels)
                for dim, labels in model.coords.items()
                if labels is not None
            },
            pointwise=Program(flat.pointwise, centre) if has_pointwise else None,
            pointwise_axes=flat.kept_axes,
            forecasts=self._forecasts(space, notes, stored),
            discrete_latents=[str(variable.name) for variable in flat.later],
            auxiliary_logdensity=flat.radial_logdensity,
            stored=stored,
            improper=flat.improper,
            notes=notes,
            pointwise_notes=pointwise_notes,
        )

    def positions_of(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return positions_of(self.flat, self._sources, draws)

    def log_prior(
        self, draws: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], AxisNames]:
        """Without the variables that are drawn later, which had no part in the fit."""
        flat, model = self.flat, self._model
        terms = model.logp(flat.variables, jacobian=False, sum=False)
        graphs = dict(zip(flat.start, terms, strict=True))
        compute = to_jax(flat.inputs, graphs)
        program = Program(lambda row: compute(flat.unravel(row)), self.centre)
        names: AxisNames = {
            name: [*getattr(term.type, "dims", _dims(model, model[name]))]
            for name, term in graphs.items()
        }
        batched = Batched(program, self.centre, program.block_size())
        return batched(self.positions_of(draws)), names

    def by_rows(self, site: str, shape: Shape) -> tuple[Program, Program]:
        flat, ones = self.flat, np.ones(math.prod(shape), self.centre.dtype)
        density = differentiate_by_rows(
            lambda row, weights: flat.logdensity(row, {site: weights.reshape(shape)}),
            self.centre,
            len(ones),
            zeros_win=True,
        )
        terms = Program(
            lambda _, row: flat.pointwise(row)[site].ravel(), ones, self.centre
        )
        return density, terms

    def _forecasts(
        self, space: int, notes: list[str], stored: frozenset[str] | None
    ) -> Forecast | None:
        flat, rng = self.flat, np.random.default_rng(0)
        graphs = {
            name: shown.graph
            for name, shown in self._shown.items()
            if (stored is None or name in stored)
            and depends_on(shown.graph, flat.later)
        }
        if not graphs:
            return None
        first = jax.tree.map(lambda value: value[None], flat.start)
        trial = Forecasts(self._model, graphs, flat.variables).draw(rng, first)
        sizes = {name: value.size for name, value in trial.items()}
        kept = {name: graphs[name] for name in room.sites_that_fit(sizes, space, notes)}
        forecasts = Forecasts(self._model, kept, flat.variables)
        return lambda rng, rows: forecasts.draw(
            rng, jax.device_get(jax.vmap(flat.unravel)(jnp.asarray(rows)))
        )

    def _outputs(
        self, space: int, notes: list[str], stored: frozenset[str] | None
    ) -> Program:
        flat = self.flat
        graphs = {
            name: shown.graph
            for name, shown in self._shown.items()
            if (stored is None or name in stored or name in flat.start)
            and not depends_on(shown.graph, flat.later)
        }
        compute = flat.function(graphs)
        shapes = jax.eval_shape(compute, flat.start)
        derived = {name: shapes[name].size for name in shapes if name not in flat.start}
        dropped = derived.keys() - room.sites_that_fit(derived, space, notes)
        return Program(lambda row: compute(flat.unravel(row)), flat.centre).select(
            lambda values: {n: values[n] for n in values if n not in dropped}
        )


def _constants(model: pm.Model) -> dict[str, np.ndarray]:
    """netCDF has no sparse arrays, so those are stored in full if there is room."""
    constants = {}
    for name, value in find_constants(model).items():
        if not sparse.issparse(value):
            constants[name] = np.array(value)
        elif math.prod(value.shape) * value.dtype.itemsize <= room.MAX_GROUP_BYTES:
            constants[name] = value.toarray()
    return constants


def _as_labels(labels: Any) -> Any:
    """As PyMC stores them, which turns mixed numbers and text into text."""
    if any(isinstance(label, tuple) for label in labels):
        return pd.Index(labels, tupleize_cols=False)
    return np.array(labels)


def _dims(model: pm.Model, variable: TensorVariable) -> tuple[str | None, ...]:
    return tuple(model.named_vars_to_dims.get(variable.name, [None] * variable.ndim))
