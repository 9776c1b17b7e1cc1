"""A model as functions of one flat, unconstrained vector."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
from jax import Array
from pymc.backends.arviz import find_observations
from pytensor.graph import Variable

from blackjax_asvgd._devices import differentiate
from blackjax_asvgd._frontends.pymc.families import has_named_axes, has_point_mass
from blackjax_asvgd._frontends.pymc.forecasts import drawn_later
from blackjax_asvgd._frontends.pymc.graphs import (
    Function,
    Inputs,
    naming_missing_derivatives,
    to_jax,
    without_a_compiler,
)
from blackjax_asvgd._frontends.pymc.priors import is_normalised
from blackjax_asvgd._frontends.start_values import no_finite_start
from blackjax_asvgd._frontends.vector import Vector, point_mass_refusal


class FlatModel(Vector):
    """A free variable's entries are those of PyMC's transformed value."""

    def __init__(self, model: pm.Model) -> None:
        with without_a_compiler(), np.errstate(all="ignore"):
            point = model.initial_point(random_seed=0)
        self.model, self.later = model, drawn_later(model, point)
        self.variables = [v for v in model.free_RVs if v not in self.later]
        _check_variables(model, self.variables)
        self.transforms = {v.name: model.rvs_to_transforms[v] for v in self.variables}
        values = {v.name: model.rvs_to_values[v] for v in self.variables}
        # An ordered variable without an `initval` has no finite one.
        self.start = {
            name: np.nan_to_num(point[value.name], posinf=0, neginf=0)
            for name, value in values.items()
        }
        self.inputs = {name: (values[name], self.start[name].shape) for name in values}
        super().__init__(
            {name: np.ones(value.shape, bool) for name, value in self.start.items()},
            [n for n, t in self.transforms.items() if t and t.name == "circular"],
        )
        variables = [*self.variables, *model.observed_RVs, *model.potentials]
        pairs = zip(variables, model.logp(variables, sum=False), strict=True)
        terms = {variable.name: term for variable, term in pairs}
        # With `pymc.dims`, the axes that a log density keeps need not be the first.
        self.kept_axes = {
            v.name: [v.type.dims.index(dim) for dim in terms[v.name].type.dims]
            for v in filter(has_named_axes, model.observed_RVs)
        }
        self._terms = to_jax(self.inputs, terms)
        self.centre = self.ravel(self.start, np)
        with naming_missing_derivatives(self.inputs, terms):
            self.density = differentiate(
                self.logdensity, self.centre, zeros_win=True
            ).density
        self.observed = find_observations(model)
        self._let_pymc_object([*terms.values()], point)
        self.improper = [
            v.name for v in self.variables if not is_normalised(v, model, point)
        ]

    def _let_pymc_object(self, terms: list[Variable], point: Mapping[str, Any]) -> None:
        """JAX would clamp an index that is out of bounds, and skip assertions."""
        model = self.model
        graphs = [*terms, *model.replace_rvs_by_values(model.deterministics)]
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        point = {
            **point,
            **{v.name: self.start[n] for n, (v, _) in self.inputs.items()},
        }
        with without_a_compiler(), warnings.catch_warnings(action="ignore"):
            model.compile_fn(graphs, inputs=model.value_vars, **options)(point)

    def function(
        self, graphs: Mapping[str, Variable], more_inputs: Inputs | None = None
    ) -> Function:
        """Graphs of the random variables, as a function of the transformed values."""
        outputs = self.model.replace_rvs_by_values([*graphs.values()])
        inputs = {**self.inputs, **(more_inputs or {})}
        return to_jax(inputs, dict(zip(graphs, outputs, strict=True)))

    def logdensity(
        self, row: Array, weights: Mapping[str, Array] | None = None
    ) -> Array:
        """The terms of observed variables may have ``weights``."""
        terms = self._terms(self.unravel(row))
        for name, own in (weights or {}).items():
            terms[name] = jnp.where(own > 0, own * terms[name], 0)
        return self.radial_logdensity(row) + sum(term.sum() for term in terms.values())

    def pointwise(self, row: Array) -> dict[str, Array]:
        terms = self._terms(self.unravel(row))
        return {name: terms[name] for name in self.observed}

    def explain_failure(self, row: Any) -> str:
        terms = jax.device_get(self._terms(self.unravel(row)))
        return no_finite_start([n for n in terms if not np.isfinite(terms[n]).all()])


def _check_variables(model: pm.Model, variables: list[Variable]) -> None:
    for variable in variables:
        if has_point_mass(variable, model):
            raise ValueError(point_mass_refusal(str(variable.name)))
    if not variables:
        raise ValueError(
            "The model has no free variable, so there is nothing to sample. Give it a "
            'parameter such as `pm.Normal("mu")`, without `observed=`.'
        )
