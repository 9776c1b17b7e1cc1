"""PyTensor graphs as JAX functions.

``pymc.sampling.jax`` does this too, but importing it rewrites ``XLA_FLAGS``.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import pytensor
from jax import Array
from pytensor.compile import SharedVariable, get_mode
from pytensor.graph import FunctionGraph, Variable, clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from blackjax_asvgd._devices import tracing_lock
from blackjax_asvgd._frontends.pymc.special import add_missing_derivatives
from blackjax_asvgd._frontends.vector import Shape

Inputs = Mapping[str, tuple[TensorVariable, Shape]]
Function = Callable[[Mapping[str, Any]], dict[str, Array]]
# For an unknown operation, and for a shape or a branch that depends on a parameter.
_NO_CONVERSION = NotImplementedError, jax.errors.JAXTypeError, jax.errors.JAXIndexError
_NO_DERIVATIVE = NotImplementedError, ValueError


@contextlib.contextmanager
def without_a_compiler() -> Iterator[None]:
    """PyTensor would spend seconds on C code for constants that it computes once."""
    with tracing_lock, pytensor.config.change_flags(cxx=""):
        yield


def to_jax(inputs: Inputs, outputs: Mapping[str, Variable]) -> Function:
    """From values by name to outputs by name, with the data as it is now."""
    try:
        return _convert(inputs, outputs)
    except _NO_CONVERSION:
        for name, output in outputs.items():
            with _blaming(name, _NO_CONVERSION):
                _convert(inputs, {name: output})
        raise


@contextlib.contextmanager
def naming_missing_derivatives(
    inputs: Inputs, outputs: Mapping[str, Variable]
) -> Iterator[None]:
    try:
        yield
    except _NO_DERIVATIVE:
        for name, output in outputs.items():
            derivative = jax.jacfwd(_convert(inputs, {name: output}))
            with _blaming(name, _NO_DERIVATIVE):
                jax.eval_shape(derivative, _examples(inputs))
        raise


@contextlib.contextmanager
def _blaming(name: str, failures: tuple[type[Exception], ...]) -> Iterator[None]:
    try:
        yield
    except failures as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise NotImplementedError(
            f"The variable {name!r} needs an operation that JAX lacks. {cause}. Write "
            "it with other operations, register a conversion with PyTensor's "
            "`jax_funcify`, or use `pm.sample`."
        ) from error


@without_a_compiler()
def _convert(inputs: Inputs, outputs: Mapping[str, Variable]) -> Function:
    # With its shapes and its data fixed, PyTensor works out all other shapes.
    fixed = {old: old.type.clone(shape=shape)() for old, shape in inputs.values()}
    graphs = with_the_data_fixed([*outputs.values()])
    # A constant generator would freeze one draw. Those that only lend a shape vanish.
    generators = {v: v.type() for v in _shared(graphs)}
    changes: Any = [*fixed.items(), *generators.items()]
    graphs = clone_replace(graphs, changes, rebuild_strict=False)
    graph = FunctionGraph([*fixed.values(), *generators.values()], graphs)
    mode = get_mode("JAX").including("local_check_parameter_to_ninf_switch")
    mode.optimizer.rewrite(graph)
    add_missing_derivatives(graph)
    for generator in graph.inputs[len(fixed) :]:
        if graph.clients[generator]:
            raise NotImplementedError(
                "It draws random numbers, as `pm.Minibatch` and `pm.Simulator` do"
            )
        graph.remove_input(len(fixed))
    with warnings.catch_warnings():
        # JAX cannot raise at run time. A bad parameter gives a density of 0 or NaN.
        warnings.filterwarnings("ignore", "Skipping .* Op", UserWarning)
        converted = jax_funcify(graph)

    def function(values: Mapping[str, Any]) -> dict[str, Array]:
        args = (
            jnp.asarray(values[name], old.dtype) for name, (old, _) in inputs.items()
        )
        return dict(zip(outputs, map(jnp.asarray, converted(*args)), strict=True))

    # Some operations fail only when they are traced.
    jax.eval_shape(function, _examples(inputs))
    return function


def with_the_data_fixed(graphs: list[Variable]) -> list[Variable]:
    data = [v for v in _shared(graphs) if not isinstance(v.type, RandomType)]
    changes: Any = [(v, _constant(v)) for v in data]
    return clone_replace(graphs, changes, rebuild_strict=False)


def _shared(graphs: list[Variable]) -> list[SharedVariable]:
    return [v for v in graph_inputs(graphs) if isinstance(v, SharedVariable)]


def _examples(inputs: Inputs) -> dict[str, jax.ShapeDtypeStruct]:
    return {
        name: jax.ShapeDtypeStruct(shape, variable.dtype)
        for name, (variable, shape) in inputs.items()
    }


def _constant(shared: SharedVariable) -> Variable:
    value = shared.get_value()
    kind = shared.type
    if hasattr(kind, "shape"):
        kind = kind.clone(shape=value.shape)
    return kind.make_constant(value)
