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

# Flat, scaled by `total_size`, or with a log density that leaves out a constant.
_NOT_NORMALISED = pm.Flat, pm.HalfFlat, MinibatchRandomVariable, pm.CAR, pm.ICAR
# These take a range of values to one.
_FLATTENING = (
    *(ps.Clip, ps.Maximum, ps.Minimum),
    *(ps.Floor, ps.Ceil, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero),
)
_RANDOM = RandomVariable, pm.SymbolicRandomVariable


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
    """Whether it is from ``pymc.dims``."""
    return not isinstance(variable, pt.TensorVariable)
