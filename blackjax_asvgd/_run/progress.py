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

_FORMAT = "{desc}: {bar} {elapsed}{postfix}"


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
    """It fills stage by stage, since no run knows how many gradients it will need."""

    def __init__(
        self, meter: Meter, is_shown: bool, num_stages: int, title: str = ""
    ) -> None:
        """One with a ``title`` is one of many, and is wiped at its end."""
        self._title = title
        self._meter, meter.on_change, self._num_steps = meter, self._update, 0
        is_off = not (is_shown and _can_redraw())
        self._bar = tqdm(
            total=num_stages,
            bar_format=_FORMAT,
            miniters=0,
            disable=is_off,
            leave=not title,
        )

    def show(self, name: str, stage: int, num_steps: int) -> None:
        self._bar.n, self._num_steps = stage, num_steps
        self._bar.set_description_str(self._title + name)

    def close(self) -> None:
        self._update()
        self._bar.close()

    def _update(self) -> None:
        text = f"{self._meter.cost.gradients:,} gradients, {self._num_steps} steps"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(0)  # which redraws it now and then


def _can_redraw() -> bool:
    """A terminal or a notebook can. A log or a pipe would keep every line."""
    stream = sys.stderr
    library = type(stream).__module__.partition(".")[0]
    return library in ("ipykernel", "marimo") or (bool(stream) and stream.isatty())
