"""What the commands print. Under mpirun only rank 0 speaks and writes."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from heston_rb.base.ranks import in_step
from heston_rb.base.text import printable
from heston_rb.files.writers import Advance, Columns, write_columns, write_lines

# Into a log, progress goes as a line at most this often, in seconds.
_LOG_INTERVAL = 5.0


def is_leader() -> bool:
    """Asks the launcher's environment, so that online commands need not load MPI."""
    ranks = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def as_leader(action: Callable[[], None]) -> None:
    """Only the leader acts, but every rank learns if that fails."""
    in_step(action if is_leader() else lambda: None)


def say(text: str, *, always: bool = False) -> None:
    """A message, on standard error."""
    if always or is_leader():
        print(printable(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """A result, on standard output."""
    if is_leader():
        print(printable(text))


def show_lines(lines: Iterable[str], path: Path | None = None) -> None:
    as_leader(partial(write_lines, lines, path))


def show_columns(
    columns: Columns,
    style: str = "table",
    path: Path | None = None,
    advance: Advance = lambda _: None,
) -> None:
    as_leader(partial(write_columns, columns, style, path, advance))


@contextmanager
def progress_bar(label: str, total: int, visible: bool) -> Iterator[Advance]:
    """Yields a function that advances the bar."""
    if not (visible and is_leader()):
        yield lambda _: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda count: bar.advance(task, count)
    else:
        done, shown_at = 0, -_LOG_INTERVAL

        def advance(count: int) -> None:
            nonlocal done, shown_at
            done += count
            if done < total and time.monotonic() - shown_at >= _LOG_INTERVAL:
                say(f"{label}: {100 * done // total}%")
                shown_at = time.monotonic()

        yield advance
        say(f"{label}: 100%")
