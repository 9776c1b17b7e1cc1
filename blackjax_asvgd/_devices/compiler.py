"""Compiling in the background, and never twice for the same computation.

An executable is known by the module that XLA is given and by its devices, so nothing
that shapes the computation can be missing from the key. A module that refers to
something outside itself is always compiled again.
"""

import hashlib
import re
import threading
from collections import OrderedDict
from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
from jax.stages import Lowered

from blackjax_asvgd._basics import usable_cores

# These more than halve the compile time on a CPU, and the code is a little slower.
# Any that this version of XLA does not know is dropped.
_quick_options = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}
_MAX_CACHED = 64  # programs, which is about a dozen models' worth
# LAPACK, FFT and callbacks block a thread of XLA's pool while they wait for the others.
# Two programs that do so at once can deadlock.
_BLOCKING = re.compile(r"stablehlo\.(custom_call|fft|convolution)")
# Custom calls whose whole meaning is in the module. Callbacks are not among them.
_FOREIGN_CALL = re.compile(
    r"stablehlo\.custom_call @(?!lapack_|cu_threefry|cusolver_|Sharding\b|mhlo\.)"
)

_cache: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_cache_lock = threading.Lock()
# XLA releases the interpreter lock while it compiles.
_compilers = ThreadPoolExecutor(usable_cores(), "asvgd-compile")


class Executable(NamedTuple):
    future: Future[Any]
    may_block: bool  # if so, only one such executable may run at a time


def compile_soon(
    lowered: Lowered, devices: tuple[Any, ...], is_hot: bool
) -> Executable:
    """``lowered`` takes and returns flat lists, and keeps its unused arguments."""
    module, is_hasty = lowered.as_text(), devices[0].platform == "cpu" and not is_hot
    may_block = bool(_BLOCKING.search(module))
    if not _is_self_contained(module, len(jax.tree.leaves(lowered.args_info))):
        return Executable(_compilers.submit(_compile, lowered, is_hasty), may_block)
    # JAX's settings decide how an executable reads its arguments and types its results.
    settings = repr(sorted(jax.config.values.items()))
    types = tuple(jax.tree.leaves((lowered.in_avals, lowered.out_info)))
    key = (
        hashlib.sha256((module + settings).encode()).digest(),
        types,
        devices,
        is_hasty,
    )
    with _cache_lock:
        future = _cache.pop(key, None)
        if future is None or (future.done() and future.exception()):
            future = _compilers.submit(_compile, lowered, is_hasty)
        _cache[key] = future
        while len(_cache) > _MAX_CACHED:
            _cache.popitem(last=False)
    return Executable(future, may_block)


def _is_self_contained(module: str, num_arguments: int) -> bool:
    """JAX may keep large constants beside the module, and pass them as arguments."""
    signature = re.search(r"func\.func public @main\(.*", module)
    return (
        signature is not None
        and len(re.findall(r"%arg\d+:", signature[0])) == num_arguments
        and not _FOREIGN_CALL.search(module)
    )


def _compile(lowered: Lowered, is_hasty: bool) -> Any:
    if not is_hasty:
        return lowered.compile()
    while True:
        options: Any = dict(_quick_options)
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            _quick_options.pop(unknown[0], None)
