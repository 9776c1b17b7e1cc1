"""The cores and the memory that this process may use."""

import math
import os

import proclimits


def usable_cores() -> int:
    """Under ``taskset``, Slurm or a container too."""
    cores = math.ceil(proclimits.get_cpu_limit() or os.cpu_count() or 1)
    if hasattr(os, "sched_getaffinity"):
        return min(cores, len(os.sched_getaffinity(0)))
    return cores


def check_memory(needed: float, subject: str, remedy: str) -> None:
    """Refuse what needs more bytes than the machine, the container or the job has."""
    budget = proclimits.get_memory_budget()
    limit = budget.limit if budget else proclimits.get_machine_memory_bytes()
    if limit is not None and needed > limit:
        raise ValueError(
            f"{subject} need about {needed / 2**30:,.0f} GiB of memory, but this "
            f"machine has {limit / 2**30:,.0f} GiB. {remedy}"
        )
