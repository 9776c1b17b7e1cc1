"""Accelerated Stein variational gradient descent for BlackJAX, NumPyro and ArviZ."""

import importlib as _importlib
import typing as _typing

from blackjax_asvgd import _old_names, damping, kernels
from blackjax_asvgd._adaptive import (
    AdaptiveASVGDInfo,
    AdaptiveASVGDState,
    ResampleInfo,
    adaptive_asvgd,
    resample,
)
from blackjax_asvgd._algorithm import ASVGDInfo, ASVGDState, asvgd
from blackjax_asvgd._basics import naming_missing_internals as _naming_missing_internals
from blackjax_asvgd._basics import repair_numpyro as _repair_numpyro

# These are imported on first use, so that the kernel does not wait for their libraries.
if _typing.TYPE_CHECKING:
    from blackjax_asvgd import adaptation, plots
    from blackjax_asvgd._api import (
        add_log_prior,
        add_posterior_predictive,
        add_prior_predictive,
        compare,
        from_logdensity,
        from_model,
        refit_wrapper,
        sample,
        sample_logdensity,
    )
    from blackjax_asvgd._checks import ConvergenceWarning, kernel_stein_discrepancy

_old_names.register()
_repair_numpyro()

__all__ = [
    "ASVGDInfo",
    "ASVGDState",
    "AdaptiveASVGDInfo",
    "AdaptiveASVGDState",
    "ConvergenceWarning",
    "ResampleInfo",
    "adaptation",
    "adaptive_asvgd",
    "add_log_prior",
    "add_posterior_predictive",
    "add_prior_predictive",
    "asvgd",
    "compare",
    "damping",
    "from_logdensity",
    "from_model",
    "kernel_stein_discrepancy",
    "kernels",
    "plots",
    "refit_wrapper",
    "resample",
    "sample",
    "sample_logdensity",
]


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in ("adaptation", "plots"):
        return _importlib.import_module(f"{__name__}.{name}")
    is_check = name in ("ConvergenceWarning", "kernel_stein_discrepancy")
    with _naming_missing_internals():
        home = _importlib.import_module("._checks" if is_check else "._api", __name__)
    return getattr(home, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
