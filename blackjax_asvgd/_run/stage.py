"""A method is a sequence of stages, and a stage is a sequence of rounds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from blackjax_asvgd._basics import brief
from blackjax_asvgd._run.progress import Meter
from blackjax_asvgd._run.state import Run, Verdict

State = TypeVar("State")


class Stage(ABC, Generic[State]):
    """It keeps nothing that changes: that is in the run, as its ``State``.

    A stage that builds on an earlier one reads that state through its class.
    """

    name: str  # for the checkpoint

    @abstractmethod
    def advance(self, rng: np.random.Generator, run: Run) -> Run:
        """One round, ending in ``go_on`` or ``finish``, or else with a verdict."""

    def failed(self, run: Run, error: Exception) -> Run:
        """The run, if it has draws that are worth more than the error."""
        raise error

    def label(self, run: Run) -> str:
        """What it is about to do, for the progress bar."""
        return self.name

    def has_begun(self, run: Run) -> bool:
        return self.name in run.states

    @classmethod
    def state(cls, run: Run) -> State:
        return run.states[cls.name]

    def go_on(self, run: Run, state: State) -> Run:
        states = {**run.states, self.name: state}
        return replace(run, states=states, round=run.round + 1)

    def finish(self, run: Run, state: State) -> Run:
        return replace(self.go_on(run, state), stage=run.stage + 1, round=0)


class LateStage(Stage[State]):
    """One that follows the sampling, which its failure must not waste."""

    def failed(self, run: Run, error: Exception) -> Run:
        details = (
            f"The run failed after its sampling, in the {self.name}, with "
            f"{brief(error)}. "
            "These are the draws so far, and they are unchecked."
        )
        return replace(run, verdict=Verdict("unfinished", details))


class Method(NamedTuple):
    # The last one gives the verdict. They may be built on what the run has found, but
    # are always of the same kinds.
    stages: Callable[[Run], Sequence[Stage[Any]]]
    # States go on only under the revision of the recipe that wrote them.
    revision: int
    meter: Meter

    def place_of(self, name: str) -> int:
        return [stage.name for stage in self.stages(Run())].index(name)
