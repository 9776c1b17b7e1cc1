"""Compiling in the background, and running on all cores or on a mesh of devices."""

import os
import re
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from blackjax_asvgd._blocks import map_blocks
from blackjax_asvgd._engine.program import Program

# These more than halve the compile time on a CPU, and the code runs about as fast.
# Any that this version of XLA does not know is dropped.
_quick_options = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}
_MAX_CACHED = 64
# LAPACK, FFT and callbacks block a thread of XLA's pool while they wait for the others.
# Two programs that do so at once can deadlock.
_BLOCKING = re.compile(r"stablehlo\.(custom_call|fft|convolution)")
# The executable, and whether several calls of it may run at once.
_cache: OrderedDict[Hashable, tuple[Future[Any], bool]] = OrderedDict()
# XLA releases the interpreter lock, both to compile and to run.
_compilers = ThreadPoolExecutor(os.cpu_count(), "asvgd-compile")
_workers = ThreadPoolExecutor(os.cpu_count(), "asvgd-run")


class Compiled:
    """``fn(program.data, shared, rows)``, run for each of several ``rows``.

    ``rows`` is a pytree whose arrays have a leading particle axis, which a mesh
    shards. ``name`` must tell apart all functions ``fn`` of one program. Compiling
    starts at once, and the first call waits for it.
    """

    def __init__(
        self,
        name: Hashable,
        fn: Callable[[Any, Any, Any], Any],
        program: Program,
        shared: Any,
        rows: Any,
        mesh: Mesh | None = None,
    ) -> None:
        self._mesh = None if mesh is None else Mesh(mesh.devices.ravel(), "particles")
        self._x64 = jax.enable_x64.value
        self._data = self._place(program.data)
        self._like = shared, rows
        args = self._data, self._place(shared), self._place(rows, sharded=True)
        types = tuple(map(jax.typeof, jax.tree.leaves(args)))
        key = name, program.fingerprint, types, self._mesh, self._x64
        if key not in _cache:
            whole = {} if mesh is None else {"out_shardings": self._sharding(False)}
            lowered = jax.jit(fn, **whole).lower(*args)  # type: ignore[call-overload]
            # On a mesh, devices must enter their collectives in one order.
            concurrent = mesh is None and not _BLOCKING.search(lowered.as_text())
            _cache[key] = _compilers.submit(_compile, lowered), concurrent
        _cache.move_to_end(key)
        self._future, self._concurrent = _cache[key]
        while len(_cache) > _MAX_CACHED:
            _cache.popitem(last=False)

    def wait(self) -> Callable[..., Any]:
        return self._future.result()

    def map(self, shared: Any, batches: Sequence[Any]) -> list[Any]:
        """The outputs, as NumPy arrays. Inputs are cast to the examples' dtypes."""
        executable = self.wait()
        shared = self._place(_cast(shared, self._like[0]))

        def run(rows: Any) -> Any:
            with jax.enable_x64(self._x64):
                rows = self._place(_cast(rows, self._like[1]), sharded=True)
                return jax.tree.map(np.asarray, executable(self._data, shared, rows))

        if self._concurrent and len(batches) > 1:
            return list(_workers.map(run, batches))
        return [run(rows) for rows in batches]

    def map_chains(self, shared: Any, chains: Any) -> Any:
        """As ``map``, with a leading chain axis on every input and output."""
        leaves, structure = jax.tree.flatten(chains)
        batches = [
            jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True)
        ]
        return jax.tree.map(lambda *parts: np.stack(parts), *self.map(shared, batches))

    def _sharding(self, sharded: bool) -> NamedSharding:
        assert self._mesh is not None
        return NamedSharding(self._mesh, PartitionSpec(*["particles"][:sharded]))

    def _place(self, tree: Any, sharded: bool = False) -> Any:
        def place(leaf: Any) -> jax.Array:
            sharding = self._sharding(sharded and np.ndim(leaf) > 0)
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        return tree if self._mesh is None else jax.tree.map(place, _on_host(tree))


class Batched:
    """A program of one argument, applied to any number of rows in fixed batches."""

    def __init__(self, program: Program, example: Any, batch_size: int) -> None:
        call, block_size = program.call, program.block_size()

        def apply(data: Any, _: None, rows: Any) -> Any:
            return map_blocks(jax.vmap(lambda row: call(data, row)), block_size, rows)

        self._batch_size = batch_size
        batch = jax.tree.map(lambda leaf: np.stack([leaf] * batch_size), example)
        self.compiled = Compiled("batched", apply, program, None, batch)

    def __call__(self, rows: Any) -> Any:
        count = len(jax.tree.leaves(rows)[0])
        indices = np.resize(
            np.arange(count), (-(-count // self._batch_size), self._batch_size)
        )
        batches = [jax.tree.map(itemgetter(index), rows) for index in indices]
        outputs = self.compiled.map(None, batches)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *outputs)


def _compile(lowered: Any) -> Any:
    if jax.default_backend() != "cpu":
        return lowered.compile()
    while True:
        options = dict(_quick_options)
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            _quick_options.pop(unknown[0], None)


def _cast(tree: Any, like: Any) -> Any:
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x, y: np.asarray(x, y.dtype), tree, like)


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)
