"""A function traced once, with the data that it closes over turned into arguments."""

import contextlib
import copy
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend import core
from jax.sharding import Mesh

from blackjax_asvgd._basics import naming_missing_internals
from blackjax_asvgd._devices.interpreter import equations
from blackjax_asvgd._devices.promotion import InFloat64
from blackjax_asvgd._devices.snapshot import snapshot

# Modelling libraries keep their handlers in global stacks, so one model runs at a time.
tracing_lock = threading.RLock()
# How many numbers a batch may make on the way, to stay in cache, or else in memory.
_CACHE_NUMBERS, _MEMORY_NUMBERS = 2**21, 2**27
# Beyond so many numbers for each row a program is *hot*: faster code repays compiling.
_HOT_FOOTPRINT = 50_000
# Indexing and factorising are slower in a batch, once they make so many numbers. Each
# of those loses about what a batch gains on so many entries of a matrix that it shares.
_SLOW_IN_A_BATCH = "gather", "cholesky", "lu", "eigh"
_MIN_SLOW_NUMBERS, _ENTRIES_PER_SLOW_NUMBER = 4096, 16


class Program:
    """``program.call(program.data, *args)`` is ``fn(*args)``, without running ``fn``.

    The data is a copy. It stays out of the compiled code, which new data of the same
    shapes can therefore use again. ``call`` can always be batched with ``jax.vmap``.
    """

    def __init__(self, fn: Callable[..., Any], *args: Any) -> None:
        with tracing_lock:
            # A new function, since JAX would reuse an earlier trace of an old one.
            trace = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)
            closed, self.shapes = trace(*args)
        closed = snapshot(closed)
        self.data, self.jaxpr = list(closed.consts), closed.jaxpr
        self.general = self  # see `partial`
        self.bound: tuple[Any, ...] = ()
        self.footprint = _footprint(closed.jaxpr)
        self.is_hot = self.footprint > _HOT_FOOTPRINT
        self.call: Callable[..., Any] = _caller(
            closed.jaxpr, jax.tree.structure(self.shapes)
        )

    def select(self, pick: Callable[[Any], Any]) -> "Program":
        """The program that returns ``pick(outputs)``."""
        part = copy.copy(self)
        part.shapes = pick(self.shapes)
        part.call = lambda data, *args: pick(self.call(data, *args))
        return part

    def partial(self, first: np.ndarray) -> "Program":
        """With its first argument ``bound``. This one is then its ``general``."""
        part = copy.copy(self)
        part.bound = (first,)
        part.call = lambda data, *args: self.call(data, first, *args)
        return part

    def promoted(self, *args: Any) -> "Program":
        """The same computation in float64. Call it under ``jax.enable_x64``."""
        structure = jax.tree.structure(self.shapes)

        def run(*args: Any) -> Any:
            inputs = jax.tree.leaves((self.bound, args))
            outputs = InFloat64().run(self.jaxpr, self.data, *inputs)
            return jax.tree.unflatten(structure, outputs)

        return Program(run, *args)

    def block_size(self, mesh: Mesh | None = None, at_least: int = 8) -> int:
        """How many particles to take at once: a power of 2 on each device."""
        in_cache = _CACHE_NUMBERS // self.footprint
        in_memory = min(_MEMORY_NUMBERS // self.footprint, at_least)
        each = 2 ** int(math.log2(max(in_cache, in_memory, 1)))
        return each if mesh is None else each * mesh.size

    @property
    def is_faster_one_by_one(self) -> bool:
        slow = entries = 0
        for equation in equations(self.jaxpr):
            if equation.primitive.name in _SLOW_IN_A_BATCH:
                slow += equation.outvars[0].aval.size
            elif equation.primitive.name == "dot_general":
                entries += max(atom.aval.size for atom in equation.invars)
        return slow > max(_MIN_SLOW_NUMBERS, entries / _ENTRIES_PER_SLOW_NUMBER)

    def depends_on_arguments(self, *args: Any) -> Any:
        """For each output, whether any argument flows into it."""
        found = jax.tree.map(lambda _: False, self.shapes)
        if not jax.tree.leaves(found):
            return found

        @custom_vmap
        def watch(outputs: Any) -> Any:
            return outputs

        @watch.def_vmap
        def record(_: int, is_batched: list[Any], outputs: Any) -> tuple[Any, Any]:
            nonlocal found
            (found,) = is_batched
            return outputs, found

        # JAX batches just those values that depend on a batched input.
        batched = jax.vmap(lambda *one: watch(self.call(self.data, *one)))
        jax.eval_shape(batched, *jax.tree.map(lambda leaf: leaf[None], args))
        return found


def is_tracing() -> bool:
    """Whether the caller is under one of JAX's transformations."""
    try:
        with jax.set_mesh(None):
            return False
    except ValueError:  # JAX refuses this under every transformation
        return True


@contextlib.contextmanager
def own_context() -> Iterator[None]:
    """Refuse to run under a transformation, and step out of the caller's mesh."""
    if is_tracing():
        raise TypeError(
            "This call runs in Python and returns an ArviZ result, so it cannot be "
            "used under `jax.jit`, `jax.vmap` or `jax.grad`. For several keys or data "
            "sets, call it in a Python loop, which reuses the compiled code. To sample "
            "inside a transformation, use the kernel, `blackjax_asvgd.adaptive_asvgd`."
        )
    with naming_missing_internals(), jax.set_mesh(None):
        yield


def is_on_a_mesh(value: Any) -> bool:
    return isinstance(value, jax.Array) and not jax.typeof(value).sharding.mesh.empty


def off_the_mesh(value: Any) -> Any:
    """The same value, in a type that lets us choose the devices to compute on."""
    if not is_on_a_mesh(value):
        return value
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        words = jax.device_put(np.asarray(jax.random.key_data(value)))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(value))
    return jax.device_put(np.asarray(value))


def _caller(jaxpr: core.Jaxpr, structure: Any) -> Callable[..., Any]:
    def call(data: list[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, data, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return call if _can_be_batched(jaxpr) else sequential_vmap(call)


def _can_be_batched(jaxpr: core.Jaxpr) -> bool:
    """A callback or a foreign function cannot, unless it has a ``vmap_method``."""
    methods = (e.params.get("vmap_method", "none needed") for e in equations(jaxpr))
    return None not in methods


def _footprint(jaxpr: core.Jaxpr) -> int:
    """How many numbers depend on the arguments, and so are made for each particle."""
    dependent = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if any(isinstance(v, core.Var) and v in dependent for v in equation.invars):
            dependent.update(equation.outvars)
    return max(sum(math.prod(getattr(v.aval, "shape", ())) for v in dependent), 1)
