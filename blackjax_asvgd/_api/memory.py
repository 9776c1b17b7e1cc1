"""Refusing a run that cannot fit in memory, before it starts."""

from blackjax_asvgd._basics import check_memory
from blackjax_asvgd._frontends import Problem
from blackjax_asvgd._recipe import is_default
from blackjax_asvgd._run import Settings

# Double-precision copies of the cloud that a run holds at its peak. The default method
# has gradients for only a few rows at a time.
_COPIES_BY_DEFAULT, _COPIES_OTHERWISE = 15, 40
_ROWS_PER_EFFECTIVE_DRAW = 6  # of the walkers' history, while it is being extended


def check_fits(problem: Problem, settings: Settings) -> None:
    target = problem.target
    num_draws, dimension = settings.num_draws, len(target.centre)
    copies = _COPIES_BY_DEFAULT if is_default(target, settings) else _COPIES_OTHERWISE
    if settings.record_every and settings.num_steps:
        copies += 3 * settings.num_steps // settings.record_every
    rows = copies * num_draws + _ROWS_PER_EFFECTIVE_DRAW * settings.min_ess
    needed = 8 * rows * (dimension + 1)
    for program in filter(None, (target.outputs, problem.pointwise, problem.discrete)):
        # Batches are joined by copying.
        row = sum(leaf.size * leaf.dtype.itemsize for leaf in program.shapes.values())
        needed += 2 * num_draws * row
    if settings.method == "svgd":
        needed += 8 * settings.num_particles**2 * (dimension + 4)
    check_memory(
        needed,
        f"{settings.num_chains} chains of {settings.num_particles:,} particles in "
        f"{dimension:,} dimensions",
        "Lower `num_particles`, `num_chains` or `min_ess`, or store less (`var_names`, "
        "`log_likelihood`, `record_every`).",
    )
