"""The one place that knows NumPyro."""

import sys

import numpyro.infer  # noqa: F401


def _reattach_submodules() -> None:
    """Undo the damage from ``import arviz, numpyro, numpyro.distributions``.

    ArviZ 1.x registers NumPyro as a lazy module. Importing one of its subpackages then
    runs that twice, and the second copy lacks its submodules as attributes, without
    which ``numpyro.factor`` and every constrained site fail.
    """
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)


_reattach_submodules()
