"""What a variable's distribution and transform say about its prior."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors


def _plain(*parameters: Any) -> tuple[Any, Any]:
    *_, loc, scale = parameters
    return loc, pt.log(scale)


def _by_marginals(*parameters: Any) -> tuple[Any, Any]:
    *_, loc, covariance = parameters
    return loc, pt.log(pt.diagonal(covariance, axis1=-2, axis2=-1)) / 2


def _positive(*parameters: Any) -> tuple[Any, Any]:
    """The scale of a positive variable is the location of its log."""
    return pt.log(parameters[-1]), 0.0


def _random_walk(_: Variable, innovation: Variable, __: Any) -> tuple[Any, Any] | None:
    step = loc_and_log_scale(innovation)
    if step is None:
        return None
    log_scale = pt.as_tensor(step[1])
    if innovation.owner.op.ndim_supp:
        return 0.0, log_scale[..., None, :]
    return 0.0, log_scale[..., None]


_READERS: dict[Any, Any] = {
    **dict.fromkeys([pm.Normal, pm.StudentT, pm.Cauchy, pm.Laplace], _plain),
    **dict.fromkeys([pm.Logistic, pm.Gumbel, pm.LogNormal], _plain),
    **dict.fromkeys([pm.MvNormal, pm.MvStudentT], _by_marginals),
    **dict.fromkeys([pm.HalfNormal, pm.HalfCauchy, pm.HalfStudentT], _positive),
    **dict.fromkeys([pm.Exponential, pm.Gamma, pm.InverseGamma], _positive),
    pm.ZeroSumNormal: lambda scale, _: (0.0, pt.log(scale)),
    pm.RandomWalk: _random_walk,
}
# Flat, scaled by `total_size`, or with a log density that leaves out a constant.
_NOT_NORMALISED = pm.Flat, pm.HalfFlat, MinibatchRandomVariable, pm.CAR, pm.ICAR


def loc_and_log_scale(variable: Variable) -> tuple[Any, Any] | None:
    """Both broadcast against the value under its default transform, if it has them."""
    node = variable.owner
    for family, reader in _READERS.items():
        if isinstance(node.op, family):
            return reader(*node.op.dist_params(node))
    return None


def has_default_transform(variable: Variable, transform: Any) -> bool:
    return type(transform) is type(default_transform(variable))


def has_improper_part(variable: Variable, model: pm.Model) -> bool:
    """Whether its distribution is, or is made from, one that is not normalised."""
    others = [other for other in model.basic_RVs if other is not variable]
    return _has_improper_op([variable], others)


def _has_improper_op(outputs: list[Variable], blockers: list[Variable]) -> bool:
    for part in ancestors(outputs, blockers):
        if part.owner is None or part in blockers:
            continue
        op = getattr(part.owner.op, "core_op", part.owner.op)
        if isinstance(op, _NOT_NORMALISED) or (
            isinstance(op, HasInnerGraph) and _has_improper_op(op.inner_outputs, [])
        ):
            return True
    return False


def default_transform(variable: Variable) -> Any:
    op = variable.owner.op
    # Its name aside, this is PyMC's documented hook for a distribution's transform.
    return _default_transform(getattr(op, "core_op", op), variable)


def has_named_axes(variable: Variable) -> bool:
    """Whether it is from ``pymc.dims``, whose families are not read."""
    return not isinstance(variable, pt.TensorVariable)
