"""Keeping BLAS to one thread: its idle threads spin, and take the cores from XLA."""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_num_users = 0


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is the process's, so the last thread to leave is the one to lift it."""
    global _num_users
    with _lock:
        if _num_users == 0:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _num_users += 1
    try:
        yield
    finally:
        with _lock:
            _num_users -= 1
            if _num_users == 0:
                _limit.close()
