"""One BLAS thread for small dense algebra.

numpy and scipy each bring a thread pool. With both awake, a reduced solve takes ten times as long.
"""

import threading
from functools import cache
from typing import Any


@cache
def _pools() -> list[Any]:
    import scipy.linalg.lapack  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread:
    """A re-entrant context: the last caller to leave restores the user's settings."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._depth == 0:
                counts = [(pool, pool.get_num_threads()) for pool in _pools()]
                self._saved = [(pool, threads) for pool, threads in counts if threads > 1]
                for pool, _ in self._saved:
                    pool.set_num_threads(1)
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                for pool, threads in self._saved:
                    pool.set_num_threads(threads)


one_thread = _OneThread()
