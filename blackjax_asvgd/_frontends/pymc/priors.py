"""Which priors are not normalised, as the evidence needs them to be."""

from typing import Any

import numpy as np
from pytensor.graph import Variable
from pytensor.xtensor.shape import Transpose

from blackjax_asvgd._frontends.pymc import families
from blackjax_asvgd._frontends.pymc.density import FlatModel
from blackjax_asvgd._frontends.pymc.graphs import without_a_compiler

_NUM_POINTS = 3  # at which two transforms must agree, which is no chance


def improper_priors(flat: FlatModel) -> list[str]:
    return [
        variable.name
        for variable in flat.variables
        if families.has_improper_part(variable, flat.model)
        or _may_be_cut_off(flat, variable)
    ]


def _may_be_cut_off(flat: FlatModel, variable: Variable) -> bool:
    """A transform such as ``ordered`` cuts a prior off, and does not scale it up.

    So it must be the default one, or give the same values.
    """
    transform, node = flat.transforms[variable.name], variable.owner
    if transform is None:
        return False
    if families.has_named_axes(variable):
        return not _is_usual_for_named_axes(variable, transform)
    default = families.default_transform(variable)
    if transform is default or type(transform) is not type(default):
        return transform is not default
    value, _ = flat.inputs[variable.name]
    backward = flat.function(
        {"own": variable, "default": default.backward(value, *node.inputs)}
    )
    rng = np.random.default_rng(0)
    for row in rng.normal(size=(_NUM_POINTS, len(flat.centre))):
        own, usual = backward(flat.unravel(row)).values()
        if own.shape != usual.shape or not np.allclose(own, usual, equal_nan=True):
            return True
    return False


@without_a_compiler()
def _is_usual_for_named_axes(variable: Variable, transform: Any) -> bool:
    """Such a transform has a class of its own, but the name of the plain one."""
    while isinstance(variable.owner.op, Transpose):
        (variable,) = variable.owner.inputs
    default = families.default_transform(variable)
    if default is None or default.name != transform.name:
        return False
    if default.name != "interval":
        return True
    parameters = (p.values for p in variable.owner.op.dist_params(variable.owner))
    bounds = zip(
        (transform.lower, transform.upper),
        default.args_fn(None, None, *parameters),
        strict=True,
    )
    return all(
        np.all(np.isinf(own.data) if usual is None else own.data == usual.eval())
        for own, usual in bounds
    )
