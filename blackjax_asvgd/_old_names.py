"""The modules that earlier releases' pickles name, which have moved since."""

import importlib
import sys
from types import ModuleType


def _alias(old: str, new: str, *classes: str) -> None:
    def find(name: str) -> type:
        if name not in classes:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"blackjax_asvgd.{new}"), name)

    alias = ModuleType(f"blackjax_asvgd.{old}")
    vars(alias)["__getattr__"] = find
    sys.modules[alias.__name__] = alias


def register() -> None:
    _alias("_step", "_algorithm", "ASVGDState", "ASVGDInfo")
    _alias("_compare", "_api", "Report")
    _alias("adaptation._whitening", "_fitting", "Whitening")
    _alias("_recipe.whitening", "_fitting", "Whitening")
