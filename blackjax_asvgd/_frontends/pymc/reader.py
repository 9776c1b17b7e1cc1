"""From a PyMC model to a problem for the run loop."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_constants
from pytensor.tensor import TensorVariable
from scipy import sparse

from blackjax_asvgd._basics import float64_hint
from blackjax_asvgd._devices import Program
from blackjax_asvgd._frontends import room
from blackjax_asvgd._frontends.problem import AxisNames, Problem
from blackjax_asvgd._frontends.pymc.density import FlatModel
from blackjax_asvgd._frontends.pymc.mixtures import component_means, mixtures_of
from blackjax_asvgd._frontends.pymc.priors import improper_priors
from blackjax_asvgd._frontends.pymc.starts import read_starts
from blackjax_asvgd._frontends.spikes import as_spikes
from blackjax_asvgd._frontends.stored import stored_names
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

    def __init__(self, model: pm.Model, shown: dict[str, Shown] | None = None) -> None:
        self._model, self._shown = model, shown or variables_of(model)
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
        if mixtures_of(model):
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
            auxiliary_logdensity=flat.radial_logdensity,
            stored=stored,
            improper=improper_priors(flat),
            notes=notes,
            pointwise_notes=pointwise_notes,
        )

    def _outputs(
        self, space: int, notes: list[str], stored: frozenset[str] | None
    ) -> Program:
        flat = self.flat
        graphs = {
            name: shown.graph
            for name, shown in self._shown.items()
            if stored is None or name in stored or name in flat.start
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
