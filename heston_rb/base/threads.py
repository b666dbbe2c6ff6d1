"""The threads on which independent solves run. Compiled code releases the interpreter's lock."""

import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from heston_rb.base.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_VARIABLE = "HESTON_RB_THREADS"
_MOST_THREADS = 1024
# Set by MPICH, Open MPI and Slurm to the number of ranks.
LAUNCHED_RANKS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")

_chosen: int | None = None
_worker = threading.local()


def set_threads(count: int | None) -> None:
    """Set how many threads pricing and calibration may use. Results do not depend on it.

    Args:
        count: From 1 to 1024. None restores the default: the environment variable
            HESTON_RB_THREADS, else one thread under MPI, else one for each usable core.

    Raises:
        InputError: If `count` is out of range.

    Example:
        >>> hr.set_threads(1)
        >>> hr.set_threads(None)
    """
    global _chosen
    _chosen = None if count is None else _checked("threads", count)


def _checked(name: str, count: object) -> int:
    text = str(count).strip()
    if not (text.isdecimal() and 1 <= int(text) <= _MOST_THREADS):
        raise InputError(
            f"{name} = {count!r} is invalid: it must be a whole number from 1 to {_MOST_THREADS}"
        )
    return int(text)


def thread_count() -> int:
    if _chosen is not None:
        return _chosen
    if stated := os.environ.get(_VARIABLE):
        return _checked(_VARIABLE, stated)
    if any(os.environ.get(name, "1") != "1" for name in LAUNCHED_RANKS):
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool without its threads."""
    return ThreadPoolExecutor(size, "heston-rb", lambda: setattr(_worker, "active", True))


def thread_map(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each item, in order. A worker that calls this again works alone."""
    if len(items) < 2 or hasattr(_worker, "active") or (size := thread_count()) < 2:
        return [work(item) for item in items]
    pool = _pool(size, os.getpid())
    # The context carries numpy's error state.
    futures = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
