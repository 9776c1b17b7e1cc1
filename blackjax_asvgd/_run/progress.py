"""The progress bar, which counts gradient evaluations."""

import sys
import warnings
from collections.abc import Callable

with warnings.catch_warnings():
    # In a notebook without widgets, tqdm falls back to text, which is fine.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm


class Meter:
    """Whatever evaluates gradients calls ``add``, so the bar moves within a round."""

    def __init__(self) -> None:
        self.add: Callable[[int], None] = lambda count: None
        self.compile_seconds = 0.0  # that a method's own step took, within the run


class ProgressBar:
    def __init__(self, meter: Meter, is_shown: bool, spent: int) -> None:
        is_shown = is_shown and _can_redraw()
        self._bar = tqdm(
            initial=spent, unit=" gradients", unit_scale=True, disable=not is_shown
        )
        self._spent = spent
        meter.add = self._add

    def show(self, name: str, spent: int, expected: int, num_steps: int) -> None:
        self._bar.total = spent + expected
        self._bar.set_postfix(steps=num_steps, refresh=False)
        self._add(spent - self._spent)
        self._bar.set_description_str(name)

    def close(self) -> None:
        self._bar.close()

    def _add(self, count: int) -> None:
        self._spent += count
        self._bar.total = max(self._bar.total or 0, self._spent)
        self._bar.update(count)


def _can_redraw() -> bool:
    """A terminal or a notebook can. A log or a pipe would keep every line."""
    stream = sys.stderr
    library = type(stream).__module__.partition(".")[0]
    return library in ("ipykernel", "marimo") or (bool(stream) and stream.isatty())
