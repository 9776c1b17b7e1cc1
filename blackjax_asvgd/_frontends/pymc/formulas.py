"""A Bambi model: its PyMC model, with the variables that its own ``fit`` returns."""

from typing import Any

import pytensor.tensor as pt

from blackjax_asvgd._frontends.pymc.reader import PymcReader, Shown, variables_of


def read_bambi(model: Any) -> PymcReader:
    if not model.built:
        model.build()
    inner = model.backend.model
    shown = variables_of(inner)
    for component in model.backend.distributional_components.values():
        if component.design_matrix_without_intercept is not None:
            shown |= _plain_intercept(component, shown)
    by_row = {v.name for v in inner.deterministics} & {*model.family.likelihood.params}
    # Bambi's own `fit` goes by the suffix alone, and so loses a term like `utc_offset`.
    terms = {
        _name(term)
        for component in model.backend.distributional_components.values()
        for term in component.component.terms.values()
    }
    offsets = {f"{v.name}_offset" for v in inner.deterministics} - terms
    return PymcReader(
        inner,
        {
            name: _with_groups_last(variable, [*inner.coords])
            for name, variable in shown.items()
            if name not in by_row | offsets
        },
    )


def _plain_intercept(component: Any, shown: dict[str, Shown]) -> dict[str, Shown]:
    """Bambi samples the intercept at the predictors' means, and reports it at 0."""
    name = _name(component.component.intercept_term)
    intercept, dims = shown[name]
    slopes = [
        shown[_name(term)].graph.reshape((-1, intercept.size))
        for term in component.component.common_terms.values()
    ]
    means = component.design_matrix_without_intercept.mean(axis=0)
    shift = pt.dot(means, pt.concatenate(slopes)).reshape(intercept.shape)
    return {name: Shown(intercept - shift, dims)}


def _name(term: Any) -> str:
    return term.alias or term.name


def _with_groups_last(variable: Shown, dims: list[str]) -> Shown:
    """``predict`` counts on this order of the axes."""
    if None in variable.dims:
        return variable
    order = sorted(dims, key=lambda dim: dim.endswith("__factor_dim"))
    own = tuple(dim for dim in order if dim in variable.dims)
    return Shown(variable.graph.transpose([*map(variable.dims.index, own)]), own)
