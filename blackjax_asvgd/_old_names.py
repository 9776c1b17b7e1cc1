"""The modules that earlier releases' pickles name, which have moved since."""

import sys
from types import ModuleType

from blackjax_asvgd._algorithm import ASVGDInfo, ASVGDState
from blackjax_asvgd._api import Report
from blackjax_asvgd._recipe import Whitening


def _alias(module: str, *classes: type) -> None:
    alias = ModuleType(f"blackjax_asvgd.{module}")
    vars(alias).update({cls.__name__: cls for cls in classes})
    sys.modules[alias.__name__] = alias


def register() -> None:
    _alias("_step", ASVGDState, ASVGDInfo)
    _alias("_compare", Report)
    _alias("adaptation._whitening", Whitening)
