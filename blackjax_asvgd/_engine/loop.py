"""The one run loop: rounds until the end, with a progress bar and checkpoints."""

import contextlib
import os
import warnings

import numpy as np

from blackjax_asvgd._engine.blas import single_threaded_blas
from blackjax_asvgd._engine.checkpoint import Checkpoint
from blackjax_asvgd._engine.sampler import Sampler
from blackjax_asvgd._engine.state import Run

with warnings.catch_warnings():
    # In a notebook without widgets, tqdm falls back to text, which is fine.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm


def run_to_end(
    sampler: Sampler, progress_bar: bool, path: str | os.PathLike[str] | None = None
) -> Run:
    """After Ctrl-C, this returns the run as it stood after its last whole round."""
    checkpoint = None if path is None else Checkpoint(path, sampler)
    bar = tqdm(
        desc="start",
        total=sampler.settings.num_steps,
        unit=" steps",
        disable=not progress_bar,
    )
    # Far from the posterior, overflows are expected. They are handled where they arise.
    with bar, np.errstate(all="ignore"), single_threaded_blas():
        run = (checkpoint and checkpoint.load()) or sampler.start()
        with contextlib.suppress(KeyboardInterrupt):
            while True:
                bar.set_description_str(run.stage, refresh=False)
                bar.set_postfix(gradients=run.num_sequential, refresh=False)
                bar.update(run.num_steps - bar.n)
                if run.stage in ("done", "diverged"):
                    break
                if checkpoint:
                    checkpoint.save(run)
                run = sampler.advance(run)
        if checkpoint:
            checkpoint.save(run, force=True)
    return run
