"""Counting gradient evaluations, and the progress bar that shows them."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator

from blackjax_asvgd._run.state import Cost

with warnings.catch_warnings():
    # In a notebook without widgets, tqdm falls back to text, which is fine.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm


class Meter:
    """What the run has spent. Whatever evaluates gradients adds them here."""

    def __init__(self) -> None:
        self.cost, self._lock = Cost(), threading.Lock()
        self.on_change: Callable[[], None] = lambda: None
        self.compile_seconds = 0.0  # that a method's own step took, within the run

    def add(self, gradients: int, sequential: int = 1, nonfinite: int = 0) -> None:
        with self._lock:
            self.cost = self.cost.plus(Cost(gradients, sequential, nonfinite))
            self.on_change()

    @contextlib.contextmanager
    def side_by_side(self) -> Iterator[None]:
        """Calls that do not wait for one another count as one in a row."""
        before = self.cost.sequential
        yield
        self.cost = self.cost._replace(sequential=before + 1)


class ProgressBar:
    def __init__(self, meter: Meter, is_shown: bool) -> None:
        self._meter, meter.on_change = meter, self._update
        self._bar = tqdm(
            initial=meter.cost.gradients,
            unit=" gradients",
            unit_scale=True,
            disable=not (is_shown and _can_redraw()),
        )

    def show(self, name: str, expected: int, num_steps: int) -> None:
        self._bar.total = self._meter.cost.gradients + expected
        self._bar.set_postfix(steps=num_steps, refresh=False)
        self._bar.set_description_str(name)

    def close(self) -> None:
        self._meter.on_change = lambda: None
        self._bar.close()

    def _update(self) -> None:
        spent = self._meter.cost.gradients
        self._bar.total = max(self._bar.total or 0, spent)
        self._bar.update(spent - self._bar.n)


def _can_redraw() -> bool:
    """A terminal or a notebook can. A log or a pipe would keep every line."""
    stream = sys.stderr
    library = type(stream).__module__.partition(".")[0]
    return library in ("ipykernel", "marimo") or (bool(stream) and stream.isatty())
