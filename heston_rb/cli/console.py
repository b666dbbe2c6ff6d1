"""Messages and progress on standard error. Under mpirun only rank 0 speaks."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def is_leader() -> bool:
    """Asks the launcher's environment, so that online commands need not load MPI."""
    return all(
        os.environ.get(name, "0") == "0"
        for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    )


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return _CONTROL.sub("?", text)


def say(text: str, *, always: bool = False) -> None:
    if always or is_leader():
        print(printable(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    if is_leader():
        print(text)


@contextmanager
def progress_bar(label: str, total: int, visible: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar."""
    if not (visible and is_leader()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
