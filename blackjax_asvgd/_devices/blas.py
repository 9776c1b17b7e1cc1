"""Keeping BLAS to one thread: its idle threads spin, and take the cores from XLA."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

# A limit for the whole process can be lifted only by the thread that set it.
_keeper = ThreadPoolExecutor(1, "asvgd-blas")
_shared_limit = contextlib.ExitStack()
_num_users = 0


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """OpenBLAS has one limit for the process, which lasts until the last user leaves.

    MKL and OpenMP have one for each thread, so each user sets its own as well.
    """
    try:
        _keeper.submit(_count_users, 1).result()
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _keeper.submit(_count_users, -1).result()


def _count_users(change: int) -> None:
    global _num_users
    if _num_users == 0:
        _shared_limit.enter_context(threadpool_limits(1, "blas"))
    _num_users += change
    if _num_users == 0:
        _shared_limit.close()
