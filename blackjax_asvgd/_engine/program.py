"""A function traced once, with the data that it closes over turned into arguments."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core


class Program:
    """``program.call(program.data, *args)`` is ``fn(*args)``, without running ``fn``.

    Compiled code is looked up by ``fingerprint``, which describes the computation and
    not the Python function. So new data of the same shapes needs no compiling, and a
    model whose code or global variables have changed never meets stale code.
    """

    def __init__(self, fn: Callable[..., Any], *args: Any) -> None:
        closed, self.shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        self.data = list(closed.consts)
        self.call = _caller(closed.jaxpr, jax.tree.structure(self.shapes))
        self.footprint = _footprint(closed.jaxpr)
        digest = hashlib.sha256(f"{closed.jaxpr}{self.shapes}".encode())
        for constant in _embedded_constants(closed.jaxpr):
            digest.update(_to_bytes(constant))
        self.fingerprint = digest.hexdigest()

    def block_size(self) -> int:
        """How many particles to take at once: to stay in cache, or else in memory."""
        in_cache, in_memory = 2**21 // self.footprint, 2**27 // self.footprint
        return 2 ** int(math.log2(max(in_cache, min(in_memory, 8), 1)))


def _caller(jaxpr: core.Jaxpr, structure: Any) -> Callable[..., Any]:
    def call(data: list[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, data, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return call


def _footprint(jaxpr: core.Jaxpr) -> int:
    """How many numbers depend on the arguments, and so are made for each particle."""
    dependent = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if any(isinstance(v, core.Var) and v in dependent for v in equation.invars):
            dependent.update(equation.outvars)
    return max(sum(math.prod(getattr(v.aval, "shape", ())) for v in dependent), 1)


def _embedded_constants(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """The values that are compiled in, which the printed jaxpr may not show in full."""
    atoms = [*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else [parameter]:
                yield from getattr(inner, "consts", ())
                inner = getattr(inner, "jaxpr", inner)
                if isinstance(inner, core.Jaxpr):
                    yield from _embedded_constants(inner)


def _to_bytes(value: Any) -> bytes:
    if jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
