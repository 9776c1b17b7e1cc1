"""The one run loop: rounds until the end, with a progress bar and checkpoints."""

import warnings
from dataclasses import replace

import numpy as np

from blackjax_asvgd._devices import single_threaded_blas
from blackjax_asvgd._run.checkpoint import Checkpoint
from blackjax_asvgd._run.stage import Method
from blackjax_asvgd._run.state import Run
from blackjax_asvgd._run.target import Settings

with warnings.catch_warnings():
    # In a notebook without widgets, tqdm falls back to text, which is fine.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm


def run_to_end(
    method: Method,
    run: Run,
    settings: Settings,
    progress_bar: bool,
    checkpoint: Checkpoint | None = None,
) -> Run:
    """After Ctrl-C, this returns the run as it stood after its last whole round."""
    bar = tqdm(total=settings.num_steps, unit=" steps", disable=not progress_bar)
    # Far from the posterior, overflows are expected. They are handled where they arise.
    with bar, np.errstate(all="ignore"), single_threaded_blas():
        try:
            while run.verdict is None:
                stage = method.stages[run.stage]
                bar.set_description_str(stage.name)
                # A round's randomness is its own, so resuming changes nothing.
                rng = np.random.default_rng([*settings.seed, run.round])
                run = replace(stage.advance(rng, run), round=run.round + 1)
                bar.update(run.num_steps - bar.n)
                if checkpoint:
                    checkpoint.save_if_due(method, run)
            bar.set_description_str("done")
        except KeyboardInterrupt:
            if run.draws is None:
                raise
        if checkpoint:
            checkpoint.save(method, run)
    return run
