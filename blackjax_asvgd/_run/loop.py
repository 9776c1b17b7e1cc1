"""The one run loop: rounds until the end, with a progress bar and checkpoints."""

import contextlib
import zlib
from dataclasses import replace

import numpy as np

from blackjax_asvgd._devices import single_threaded_blas
from blackjax_asvgd._run.checkpoint import Checkpoint
from blackjax_asvgd._run.progress import ProgressBar
from blackjax_asvgd._run.stage import Method
from blackjax_asvgd._run.state import Run


def run_to_end(
    method: Method,
    run: Run,
    seed: list[int],
    progress_bar: bool,
    checkpoint: Checkpoint | None = None,
    title: str = "",
) -> Run:
    """After Ctrl-C, this returns the run as it stood after its last whole round."""
    meter = method.meter
    meter.cost = run.cost
    num_stages = len(method.stages(run))
    bar = ProgressBar(meter, progress_bar, num_stages, title)
    ended = None  # by a failure, which a later call with the checkpoint may get past
    # Far from the posterior, overflows are expected. They are handled where they arise.
    with contextlib.closing(bar), np.errstate(all="ignore"), single_threaded_blas():
        try:
            while run.verdict is None:
                stage = method.stages(run)[run.stage]
                bar.show(stage.label(run), run.stage, run.num_steps)
                # A round's randomness is its own, so resuming changes nothing.
                stream = [*seed, zlib.crc32(stage.name.encode()), run.round]
                try:
                    run = stage.advance(np.random.default_rng(stream), run)
                except Exception as error:
                    ended = stage.failed(run, error)
                    break
                run = replace(run, cost=meter.cost)
                if checkpoint:
                    checkpoint.save_if_due(method, run)
                    meter.cost = run.cost  # the file's own gradients do not count
            bar.show("done", num_stages, run.num_steps)
        except KeyboardInterrupt:
            if run.draws is None:
                raise
        if checkpoint:
            checkpoint.save(method, run)
    return ended or run
