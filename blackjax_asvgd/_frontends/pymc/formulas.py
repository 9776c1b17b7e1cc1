"""A Bambi model: its PyMC model, with the variables that its own ``fit`` returns."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph import graph_replace

from blackjax_asvgd._frontends.pymc.reader import PymcReader, Shown, variables_of
from blackjax_asvgd._frontends.pymc.starts import Source


def read_bambi(model: Any) -> PymcReader:
    if not model.built:
        model.build()
    inner = model.backend.model
    shown, shifts = variables_of(inner), {}
    for component in model.backend.distributional_components.values():
        if component.design_matrix_without_intercept is not None:
            name = _name(component.component.intercept_term)
            shifts[name] = _shift(component, shown)
            shown[name] = Shown(inner[name] - shifts[name], shown[name].dims)
    by_row = {v.name for v in inner.deterministics} & {*model.family.likelihood.params}
    # Bambi's own `fit` goes by the suffix alone, and so loses a term like `utc_offset`.
    terms = {
        _name(term)
        for component in model.backend.distributional_components.values()
        for term in component.component.terms.values()
    }
    offsets = {f"{v.name}_offset" for v in inner.deterministics} - terms
    shown = {
        name: _with_groups_last(variable, [*inner.coords])
        for name, variable in shown.items()
        if name not in by_row | offsets
    }
    sources = {
        free.name: _source(inner, free, shown, shifts.get(free.name, 0))
        for free in inner.free_RVs
        if free.name in offsets or shown[free.name].graph is not free
    }
    return PymcReader(inner, shown, sources)


def _source(inner: Any, free: Any, shown: dict[str, Shown], shift: Any) -> Source:
    """For one that is shifted or transposed, or an offset: its term over the sd."""
    name, sd = free.name, 1
    if name not in shown:
        name = name.removesuffix("_offset")
        sd = graph_replace(inner[name], {free: pt.ones_like(free)})
    graph, dims = shown[name]
    own = variables_of(inner)[name].dims
    axes = [*(range(len(own)) if own == dims else map(dims.index, own))]
    return Source(name, graph, lambda x: (pt.transpose(x, axes) + shift) / sd)


def _shift(component: Any, shown: dict[str, Shown]) -> Any:
    """Bambi samples the intercept at the predictors' means, and reports it at 0."""
    intercept, _ = shown[_name(component.component.intercept_term)]
    slopes = [
        shown[_name(term)].graph.reshape((-1, intercept.size))
        for term in component.component.common_terms.values()
    ]
    means = component.design_matrix_without_intercept.mean(axis=0)
    return pt.dot(means, pt.concatenate(slopes)).reshape(intercept.shape)


def _name(term: Any) -> str:
    return term.alias or term.name


def _with_groups_last(variable: Shown, dims: list[str]) -> Shown:
    """``predict`` counts on this order of the axes."""
    order = sorted(dims, key=lambda dim: dim.endswith("__factor_dim"))
    own = tuple(dim for dim in order if dim in variable.dims)
    if None in variable.dims or own == variable.dims:
        return variable
    return Shown(variable.graph.transpose([*map(variable.dims.index, own)]), own)
