"""What a variable's distribution and transform say about its prior."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph import Variable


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
# Flat, or with a log density that leaves out a constant.
_NOT_NORMALISED = pm.Flat, pm.HalfFlat, pm.CAR, pm.ICAR


def loc_and_log_scale(variable: Variable) -> tuple[Any, Any] | None:
    """Both broadcast against the value under its default transform, if it has them."""
    node = variable.owner
    for family, reader in _READERS.items():
        if isinstance(node.op, family):
            return reader(*node.op.dist_params(node))
    return None


def has_default_transform(variable: Variable, transform: Any) -> bool:
    # Its name aside, this is PyMC's documented hook for a distribution's transform.
    return type(transform) is type(_default_transform(variable.owner.op, variable))


def is_normalised(variable: Variable, transform: Any) -> bool:
    """A transform such as ``ordered`` cuts a prior off, and does not scale it up."""
    op = variable.owner.op
    if has_named_axes(variable):  # which have no such transforms
        return not isinstance(getattr(op, "core_op", op), _NOT_NORMALISED)
    return not isinstance(op, _NOT_NORMALISED) and (
        transform is None or has_default_transform(variable, transform)
    )


def has_named_axes(variable: Variable) -> bool:
    """Whether it is from ``pymc.dims``, whose families are not read."""
    return not isinstance(variable, pt.TensorVariable)
