"""The libraries that are imported when they are first used, and not with this one."""

import contextlib
import functools
import sys
import traceback
import warnings
from collections.abc import Iterator
from importlib import metadata
from types import ModuleType
from typing import Any

import jax

# The libraries whose internals we lean on, and the versions that CI has passed with.
_TESTED = {
    "bambi": ">=0.21,<0.22",
    "jax": ">=0.10,<0.13",
    "numpyro": ">=0.21,<0.23",
    "pymc": ">=6.3,<6.6",
    "pytensor": ">=3.3,<3.5",
}


class UnsupportedVersionError(RuntimeError):
    def __init__(self, library: str, missing: str) -> None:
        super().__init__(
            f"{library} {metadata.version(library)} is not supported, since it lacks "
            f"`{missing}`. Upgrade blackjax_asvgd, or run "
            f'`pip install "{library}{_TESTED[library]}"`.'
        )


@contextlib.contextmanager
def naming_missing_internals() -> Iterator[None]:
    """If our own code finds a name missing from a library, say what to install."""
    try:
        yield
    except (AttributeError, ImportError) as error:
        if isinstance(error, ImportError):
            home, missing = error.name or "", getattr(error, "name_from", None)
        elif isinstance(error.obj, ModuleType):
            home, missing = error.obj.__name__, error.name
        else:
            home, missing = type(error.obj).__module__, error.name
        library = home.partition(".")[0]
        if library in _TESTED and library in sys.modules and _is_ours(error):
            raise UnsupportedVersionError(library, missing or home) from error
        raise


def _is_ours(error: Exception) -> bool:
    """Whether our code asked for the name, and not a model's or a library's."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    askers = [
        f for f in frames if not f.f_code.co_name.endswith(("getattr", "getattr__"))
    ]
    return askers[-1].f_globals["__name__"].startswith("blackjax_asvgd")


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
