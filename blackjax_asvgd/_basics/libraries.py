"""The libraries that are imported when they are first used, and not with this one."""

import functools
import sys
import warnings
from typing import Any

import jax


@functools.cache
def load_blackjax() -> Any:
    """It starts JAX's back end, which fixes the devices and hangs a forked child."""
    # It computes as it is imported, which must stay out of the caller's trace.
    with jax.ensure_compile_time_eval():
        import blackjax
    return blackjax


@functools.cache
def load_arviz() -> Any:
    """It takes a second or two, and version 0.23 imports pyplot."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def repair_numpyro() -> None:
    """Undo the damage from ``import arviz, numpyro.distributions``.

    ArviZ 1.x registers NumPyro as a lazy module. Importing one of its subpackages then
    runs that twice, and the second copy lacks its submodules as attributes, without
    which ``numpyro.factor`` and every constrained site fail.
    """
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)
