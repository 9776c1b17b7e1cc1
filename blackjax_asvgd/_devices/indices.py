"""Refusing an index that is out of range, which JAX clamps or drops without a word.

It is refused only if the result depends on it, so padding that a mask hides is fine.
"""

import itertools
import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify, io_callback

from blackjax_asvgd._devices.executor import Compiled
from blackjax_asvgd._devices.interpreter import Interpreter, bind, equations
from blackjax_asvgd._devices.program import Program, is_tracing

_JAX = str(Path(jax.__file__).parent / "_src")
# JAX's functions that take a `mode`, and without one leave an index unchecked.
_INDEXERS = re.compile("get|set|add|subtract|multiply|divide|min|max|segment_.*")


class StrayIndexError(IndexError, ValueError):
    """It is what NumPy raises, and what any other refused model does."""

    def __init__(self, index: int, size: int) -> None:
        super().__init__(
            f"The model uses the index {index} on an axis of size {size}. JAX would "
            "take the nearest entry, or drop an update, without an error. Indices "
            "count from 0: subtract 1 from those that count from 1, and give a new "
            'group an effect of its own. If it is meant, pass `mode="clip"` or '
            '`mode="drop"`, as in `x.at[i].get(mode="clip")`.'
        )


def may_have_stray_index(program: Program, *args: Any) -> bool:
    """Whether any is out of range, even to no effect. That is quick to tell."""
    if not any(map(_is_unchecked, equations(program.jaxpr))):
        return False
    return is_tracing() or bool(_run(partial(_first_stray, ()), program, args).get())


def check_indices(program: Program, *args: Any) -> None:
    """Under the user's ``jit`` or ``vmap``, the error comes when that runs."""
    if not may_have_stray_index(program, *args):
        return
    if is_tracing():
        run = program.jaxpr, program.data, *jax.tree.leaves(args)
        io_callback(_refuse, None, _first_stray((), *run), _matters(None, *run))
        return
    harmless: list[int] = []
    while text := _run(partial(_first_stray, harmless), program, args).get():
        number, index, size = map(int, text.split()[:3])
        if _run(partial(_matters, number), program, args):
            raise StrayIndexError(index, size)
        harmless.append(number)


def _refuse(stray: checkify.Error, matters: Any) -> None:
    if matters and (text := jax.tree.map(np.asarray, stray).get()):
        raise StrayIndexError(*map(int, text.split()[1:3]))


def _run(fn: Callable[..., Any], program: Program, args: Any) -> Any:
    def apply(data: list[Any], _: None, inputs: list[Any]) -> Any:
        return fn(program.jaxpr, data, *inputs)

    inputs = jax.tree.leaves(args)
    return Compiled(apply, program.data, None, inputs).given(None)(inputs)


def _first_stray(skipped: Collection[int], *run: Any) -> checkify.Error:
    """Its text begins with the operation's number, the index and the size."""

    def report(number: int, equation: Any, inputs: list[Any], output: Any) -> Any:
        for indices, size in _indices_by_axis(equation, inputs):
            low, high = indices.min(initial=0), indices.max(initial=0)
            index = jnp.where(low < 0, low - size, high)  # JAX has added the size
            if number not in skipped:
                checkify.check(
                    (low >= 0) & (high < size), f"{number} {{}} {size}", index
                )
        return output

    return checkify.checkify(lambda: _AtIndices(report).run(*run))()[0]


def _matters(which: int | None, *run: Any) -> Array:
    """Whether the outputs depend on that operation's stray indices, or on any."""

    def alter(number: int, equation: Any, inputs: list[Any], output: Any) -> Any:
        is_chosen = which in (number, None)
        return _otherwise(equation, inputs, output) if is_chosen else output

    pairs = zip(jax.core.eval_jaxpr(*run), _AtIndices(alter).run(*run), strict=True)
    return jnp.array([_differ(*pair).any() for pair in pairs]).any()


def _differ(first: Any, second: Any) -> Array:
    """Two copies of the same code may round differently, in the last bits.

    Outputs that are not finite prove nothing, and so count as changed.
    """
    if not jnp.issubdtype(dtype := jnp.result_type(first), jnp.inexact):
        return jnp.not_equal(first, second)
    return jnp.isinf(first) | ~jnp.isclose(second, first, 4 * jnp.finfo(dtype).eps, 0)


class _AtIndices(Interpreter):
    """``change`` gets each operation with an unchecked index, numbered in order."""

    def __init__(self, change: Callable[[int, Any, list[Any], Any], Any]) -> None:
        self._change, self._numbers = change, itertools.count()

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        outputs = bind(equation, inputs)
        if _is_unchecked(equation):
            return [self._change(next(self._numbers), equation, inputs, *outputs)]
        return outputs


def _is_unchecked(equation: Any) -> bool:
    """Whether it takes an index, and the model has not said what to do out of range.

    JAX traces its default just as it does some choices of ``mode``, so the two are
    told apart by the call that made the operation.
    """
    name, traceback = equation.primitive.name, equation.source_info.traceback
    if not name.startswith(("gather", "scatter", "dynamic_slice")) or not traceback:
        return False
    frames = traceback.raw_frames()[0]
    own = [*itertools.takewhile(lambda code: code.co_filename.startswith(_JAX), frames)]
    fill = equation.params.get("fill_value")
    if any(code.co_name == "_getitem" for code in own) or fill != fill:
        return True  # in square brackets, or from `jnp.take`, which gives NaN
    if not 0 < len(own) < len(frames) or not _INDEXERS.fullmatch(own[-1].co_name):
        return False
    keywords = (c for c in frames[len(own)].co_consts if isinstance(c, tuple))
    return not any("mode" in names for names in keywords)


def _indices_by_axis(equation: Any, inputs: list[Any]) -> list[tuple[Any, int]]:
    operand, *others = map(jnp.asarray, inputs)
    if equation.primitive.name == "dynamic_slice":
        pairs = zip(others, operand.shape, strict=True)
    else:
        numbers = equation.params["dimension_numbers"]
        is_read = equation.primitive.name == "gather"
        axes = (
            numbers.start_index_map if is_read else numbers.scatter_dims_to_operand_dims
        )
        sizes = [operand.shape[axis] for axis in axes]
        pairs = zip(jnp.unstack(others[0], axis=-1), sizes, strict=True)
    return [(indices.astype(int), size) for indices, size in pairs if size]


def _otherwise(equation: Any, inputs: list[Any], output: Any) -> Any:
    """A read out of range gets another value, and such an update is made after all."""
    name, (operand, *others) = equation.primitive.name, inputs
    if name.startswith("scatter"):
        return bind(equation, inputs, mode=jax.lax.GatherScatterMode.CLIP)[0]
    if name == "gather":
        fill = {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        (is_stray,) = bind(equation, [jnp.zeros_like(operand, bool), *others], **fill)
    else:
        axes = _indices_by_axis(equation, inputs)
        is_stray = jnp.array([(i < 0) | (i >= size) for i, size in axes]).any()
    is_float = jnp.issubdtype(output.dtype, jnp.inexact)
    other = 2 * output + 1 if is_float else output ^ jnp.ones_like(output)
    return jnp.where(is_stray, other, output)
