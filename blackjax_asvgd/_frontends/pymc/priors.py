"""Which priors are normalised, as the evidence and PyMC's own draws need them to be."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.xtensor.shape import Transpose

from blackjax_asvgd._frontends.pymc import families
from blackjax_asvgd._frontends.pymc.graphs import to_jax, without_a_compiler

_NUM_POINTS = 3  # at which two transforms must agree, which is no chance

Point = Mapping[str, np.ndarray]  # PyMC's initial one, by the names of the values


def is_normalised(variable: Variable, model: pm.Model, point: Point) -> bool:
    return not (
        families.has_improper_part(variable, model)
        or _may_be_cut_off(variable, model, point)
    )


def _may_be_cut_off(variable: Variable, model: pm.Model, point: Point) -> bool:
    """A transform such as ``ordered`` cuts a prior off, and does not scale it up.

    So it must be the default one, or give the same values.
    """
    if (transform := model.rvs_to_transforms[variable]) is None:
        return False
    if families.has_named_axes(variable):
        return not _is_usual_for_named_axes(variable, transform)
    default = families.default_transform(variable)
    if transform is default or type(transform) is not type(default):
        return transform is not default
    usual = default.backward(model.rvs_to_values[variable], *variable.owner.inputs)
    own, usual = model.replace_rvs_by_values([variable, usual])
    inputs = {
        value.name: (value, point[value.name].shape) for value in model.value_vars
    }
    backward = to_jax(inputs, {"own": own, "usual": usual})
    rng = np.random.default_rng(0)
    for _ in range(_NUM_POINTS):
        values = {
            name: rng.normal(size=start.shape) if start.dtype.kind == "f" else start
            for name, start in point.items()
        }
        own, usual = backward(values).values()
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
