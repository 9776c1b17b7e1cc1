"""Conditional coordinates, with another family to fall back on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blackjax_asvgd._recipe.coordinates.base import Coordinates, Form, is_same_form
from blackjax_asvgd._run import Cloud, Draws, Target
from blackjax_asvgd._structure import Conditional


class Choice(NamedTuple):
    is_conditional: bool
    other: Form  # counts only if it is not


class Conditioned(Coordinates):
    """On a CPU it is applied in NumPy, so the model is compiled before it is known."""

    def __init__(
        self, target: Target, other: Coordinates, conditional: Conditional | None
    ) -> None:
        self.conditional, self._other, self._target = conditional, other, target
        self.as_written = Choice(False, other.as_written)
        self.home = Choice(conditional is not None, other.as_written)

    def following(self, conditional: Conditional) -> "Conditioned":
        return Conditioned(self._target, self._other, conditional)

    def to_model(self, cloud: Cloud | Draws, form: Choice) -> Draws:
        if is_same_form(form, self.as_written):
            return Draws(cloud.position, cloud.logdensity)
        if not form.is_conditional:
            return self._other.to_model(cloud, form.other)
        assert self.conditional
        position, log_jacobian = self.conditional.to_model(cloud.position)
        return Draws(position, cloud.logdensity - log_jacobian)

    def from_model(self, position: np.ndarray, form: Choice) -> np.ndarray:
        if is_same_form(form, self.as_written):
            return position
        if not form.is_conditional:
            return self._other.from_model(position, form.other)
        assert self.conditional
        return self.conditional.from_model(position)

    def choose(
        self,
        last: Choice,
        history: np.ndarray,
        evaluate: Callable[[Form], Cloud | None],
    ) -> Choice:
        """It is for the warm-up to change sides, by how the walkers mix."""
        if last.is_conditional:
            return last
        other = self._other.choose(
            last.other, history, lambda form: evaluate(Choice(False, form))
        )
        return Choice(False, other)

    def describe(self, form: Choice) -> str:
        if not form.is_conditional:
            return self._other.describe(form.other)
        assert self.conditional
        return self.conditional.describe(self._target.sites)
