"""The ways in which a run can end."""

from collections.abc import Sequence

import numpy as np

from blackjax_asvgd._checks.columns import Columns
from blackjax_asvgd._run import Run, Verdict


class ConvergenceWarning(UserWarning):
    """The result may not be the posterior. The text says why, and what to try."""


UNCHECKED = Verdict("unchecked", "Nothing has checked that these are the posterior.")


def verdict_on(problems: Sequence[str], precision_advice: str) -> Verdict:
    if not problems:
        return Verdict("ok", "All checks passed.")
    return Verdict("doubtful", "\n".join(problems) + precision_advice)


def diverged(columns: Columns, method: str, run: Run, may_overstep: bool) -> Verdict:
    assert run.draws is not None
    sites = columns.name_largest(np.abs(run.draws.position).max(axis=(0, 1)))
    advice = "Pass a smaller `step_size`. " if may_overstep else ""
    return Verdict(
        "diverged",
        f"The method {method!r} diverged by step {run.num_steps}, furthest in {sites}, "
        f"so these particles are not the posterior. {advice}The posterior may be "
        "improper: give every site a proper prior.",
    )


def interrupted(num_steps: int) -> Verdict:
    return Verdict(
        "unfinished",
        f"The run was interrupted after {num_steps} steps, so these particles are "
        "unfinished and unchecked. With `checkpoint=path`, the same call goes on from "
        "where it stopped.",
    )
