"""What a variable's distribution and transform say about its prior."""

from collections.abc import Iterator
from typing import Any

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable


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
# These take a range of values to one.
_FLATTENING = (
    *(ps.Clip, ps.Maximum, ps.Minimum),
    *(ps.Floor, ps.Ceil, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero),
)
_RANDOM = RandomVariable, pm.SymbolicRandomVariable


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
    return any(isinstance(_op(p), _NOT_NORMALISED) for p in _parts(variable, model))


def has_point_mass(variable: Variable, model: pm.Model) -> bool:
    """Likewise for a single value, or for one whose draws are clipped or rounded."""

    def is_atomic(part: Variable) -> bool:
        op = _op(part)
        if isinstance(getattr(op, "scalar_op", None), _FLATTENING):
            return any(isinstance(_op(p), _RANDOM) for p in _parts(part, model))
        return isinstance(op, pm.DiracDelta | pm.Censored)

    return any(map(is_atomic, _parts(variable, model)))


def _parts(variable: Variable, model: pm.Model) -> Iterator[Variable]:
    """What it is computed from, at every depth, short of the other variables."""
    others = [other for other in model.basic_RVs if other is not variable]
    for part in ancestors([variable], others):
        if part.owner is not None and part not in others:
            yield part
            if isinstance(_op(part), HasInnerGraph):
                for output in _op(part).inner_outputs:
                    yield from _parts(output, model)


def _op(variable: Variable) -> Any:
    return getattr(variable.owner.op, "core_op", variable.owner.op)


def default_transform(variable: Variable) -> Any:
    # Its name aside, this is PyMC's documented hook for a distribution's transform.
    return _default_transform(_op(variable), variable)


def has_named_axes(variable: Variable) -> bool:
    """Whether it is from ``pymc.dims``, whose families are not read."""
    return not isinstance(variable, pt.TensorVariable)
