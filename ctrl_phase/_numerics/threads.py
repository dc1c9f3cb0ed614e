"""One BLAS thread while the package computes.

NumPy, SciPy and Slycot each bring a thread pool, and a pool spins for a while after each call.
Code that alternates between them, on matrices of our size, is several times faster without.
"""

import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController  # it scans the loaded libraries

    return ThreadpoolController()


class _SingleThreaded(ContextDecorator):
    """Counts its users, so that the last one to leave restores the caller's setting."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


single_threaded = _SingleThreaded()
