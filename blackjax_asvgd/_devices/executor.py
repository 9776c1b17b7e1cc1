"""Running compiled code on all cores, or on a mesh of devices."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from blackjax_asvgd._basics import full_precision, map_in_threads
from blackjax_asvgd._devices.compiler import compile_soon
from blackjax_asvgd._devices.program import is_on_a_mesh

_one_at_a_time = threading.Lock()


class Compiled:
    """``fn(data, shared, rows)``, run for each of several ``rows``.

    ``rows`` is a pytree whose arrays have a leading particle axis, which a mesh
    shards. Compiling starts at once, and the first call waits for it.
    """

    def __init__(
        self,
        fn: Callable[[Any, Any, Any], Any],
        data: Sequence[Any],
        shared: Any,
        rows: Any,
        mesh: Mesh | None = None,
        is_hot: bool = False,
    ) -> None:
        """Code that ``is_hot`` runs for long, and is worth a longer wait to compile."""
        self._devices = _choose_devices(data, mesh)
        self._x64 = jax.enable_x64.value
        self._data = [self._devices.copy(array) for array in data]
        self._like_shared, self._like_rows = shared, rows
        args = self._data, self._place_shared(shared), self._place_rows(rows)
        leaves, structure = jax.tree.flatten(args)

        # Names live in the pytrees, so flat code can serve a model with other names.
        def flat(*leaves: Any) -> list[Any]:
            with full_precision():
                outputs = fn(*jax.tree.unflatten(structure, leaves))
            self._structure = jax.tree.structure(outputs)
            return jax.tree.leaves(outputs)

        jitted = jax.jit(flat, out_shardings=self._devices.whole, keep_unused=True)
        self._executable = compile_soon(
            jitted.lower(*leaves), self._devices.members, is_hot
        )
        # On a mesh, devices must enter their collectives in one order.
        alone = len(self._devices.members) == 1
        self.is_concurrent = alone and not self._executable.may_block

    def wait(self) -> Callable[..., Any]:
        return self._executable.future.result()

    def keep(self, shared: Any) -> Any:
        """``shared`` on the devices, to pass to many calls."""
        return jax.tree.map(self._devices.copy, _cast(shared, self._like_shared))

    def given(self, shared: Any) -> Callable[[Any], Any]:
        """From rows, which are cast to the example's dtypes, to NumPy arrays."""
        fixed = jax.tree.leaves((self._data, self._place_shared(shared)))
        turn = contextlib.nullcontext() if self.is_concurrent else _one_at_a_time

        def run(rows: Any) -> Any:
            executable = self.wait()
            with turn, jax.enable_x64(self._x64):
                outputs = executable(*fixed, *jax.tree.leaves(self._place_rows(rows)))
                return jax.tree.unflatten(self._structure, map(np.asarray, outputs))

        return run

    def map_chains(self, shared: Any, chains: Any) -> Any:
        """With a leading chain axis on every input and output."""
        leaves, structure = jax.tree.flatten(chains)
        batches = [jax.tree.unflatten(structure, x) for x in zip(*leaves, strict=True)]
        each = map_in_threads if self.is_concurrent else map
        outputs = each(self.given(shared), batches)
        return jax.tree.map(lambda *parts: np.stack(parts), *outputs)

    def _place_shared(self, shared: Any) -> Any:
        return jax.tree.map(self._devices.share, _cast(shared, self._like_shared))

    def _place_rows(self, rows: Any) -> Any:
        return jax.tree.map(self._devices.split, _cast(rows, self._like_rows))


class _OneDevice:
    """The caller's default device. An executable fetches NumPy arrays by itself."""

    def __init__(self) -> None:
        self.whole = jax.device_put(0).sharding
        self.members = tuple(self.whole.device_set)

    def copy(self, array: Any) -> jax.Array:
        return jax.device_put(array, self.whole)

    def share(self, array: np.ndarray) -> np.ndarray:
        return array

    split = share


class _ManyDevices:
    """A mesh, whose devices may belong to other processes."""

    def __init__(self, mesh: Mesh, rows: PartitionSpec) -> None:
        self.members = tuple(mesh.devices.flat)
        self.whole = NamedSharding(mesh, PartitionSpec())
        self._by_rows = NamedSharding(mesh, rows)

    def copy(self, array: Any) -> jax.Array:
        if is_on_a_mesh(array):
            return array
        if not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            return self.share(np.asarray(array))
        words = self.share(np.asarray(jax.random.key_data(array)))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))

    def share(self, array: Any) -> jax.Array:
        return _put(array, self.whole)

    def split(self, array: Any) -> jax.Array:
        return _put(array, self._by_rows if array.ndim else self.whole)


def _put(array: Any, sharding: NamedSharding) -> jax.Array:
    if isinstance(array, jax.Array) and array.sharding == sharding:
        return array
    # Every process has the whole array, so nothing needs to be sent.
    whole = np.asarray(array)
    return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)


def _choose_devices(
    data: Sequence[Any], mesh: Mesh | None
) -> _OneDevice | _ManyDevices:
    # A mesh in the data's type is in the traced code too, which can run nowhere else.
    for array in filter(is_on_a_mesh, data):
        return _ManyDevices(array.sharding.mesh, PartitionSpec())
    if mesh is None:
        return _OneDevice()
    line = Mesh(mesh.devices.ravel(), "particles")
    return _ManyDevices(line, PartitionSpec("particles"))


def _cast(tree: Any, like: Any) -> Any:
    def cast(array: Any, example: Any) -> Any:
        if isinstance(array, jax.Array) and array.dtype == example.dtype:
            return array
        return np.asarray(array, example.dtype)

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree, like)


def leads(mesh: Mesh | None) -> bool:
    """Whether this process acts for all that share the mesh."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def wait_for_processes(mesh: Mesh | None) -> None:
    """Return once all that share the mesh have got here."""
    if mesh is not None and mesh.is_multi_process:
        rows = np.zeros(mesh.size, np.float32)
        Compiled(lambda _, __, x: x.sum(), [], None, rows, mesh).given(None)(rows)
