"""One change of coordinates on top of another."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from jax import Array

from blackjax_asvgd._recipe.coordinates.base import Coordinates, Form
from blackjax_asvgd._run import Cloud, Draws, Target


class _Pair(NamedTuple):
    first: Form
    second: Form


class _Chained(Coordinates):
    """The second family takes the first one's coordinates for the model's."""

    def __init__(self, target: Target, first: Coordinates, second: Coordinates) -> None:
        super().__init__(target)
        self._first, self._second = first, second
        self.as_written = _Pair(first.as_written, second.as_written)

    def transform(self, z: Array, form: _Pair) -> tuple[Array, Array]:
        between, second = self._second.transform(z, form.second)
        position, first = self._first.transform(between, form.first)
        return position, first + second

    def to_model(self, cloud: Cloud | Draws, form: _Pair) -> Draws:
        return self._first.to_model(
            self._second.to_model(cloud, form.second), form.first
        )

    def from_model(self, position: np.ndarray, form: _Pair) -> np.ndarray:
        between = self._first.from_model(position, form.first)
        return self._second.from_model(between, form.second)

    def choose(
        self, last: _Pair, history: np.ndarray, evaluate: Callable[[Form], Cloud | None]
    ) -> _Pair:
        """Each in turn, so that the second sees what the first has left to do."""
        unchanged = self._second.as_written
        first = self._first.choose(
            last.first, history, lambda form: evaluate(_Pair(form, unchanged))
        )
        between = self._first.from_model(history, first)
        second = self._second.choose(
            last.second, between, lambda form: evaluate(_Pair(first, form))
        )
        return _Pair(first, second)

    def describe(self, form: _Pair) -> str:
        parts = self._first.describe(form.first), self._second.describe(form.second)
        return "; ".join(part for part in parts if part != "none") or "none"


def chain(target: Target, families: list[Coordinates]) -> Coordinates:
    """The first is nearest to the model. Without any, that is sampled as written."""
    if not families:
        return Coordinates(target)
    return reduce(lambda first, second: _Chained(target, first, second), families)
