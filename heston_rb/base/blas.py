"""One BLAS thread for small dense algebra.

numpy and scipy each bring a thread pool. With both awake, a reduced solve takes ten times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()


@cache
def _controller() -> Any:
    import scipy.linalg.lapack  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Each caller restores what it has changed itself, on its own thread.

    A limit may hold for one thread or for the process, and only the thread that set it can lift it.
    A pool that is on one thread already is left alone, or that limit could be restored for good.
    """
    with ExitStack() as stack:
        with _lock:
            pools = _controller().lib_controllers
            if awake := [pool.filepath for pool in pools if pool.get_num_threads() > 1]:
                stack.enter_context(_controller().select(filepath=awake).limit(limits=1))
        yield
