"""What the commands print. Under mpirun only rank 0 speaks and writes."""

import os
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TextIO

from heston_rb.base.launcher import launch, started_world
from heston_rb.base.ranks import in_step
from heston_rb.base.text import printable
from heston_rb.files.writers import Advance, Columns, write_columns, write_lines

# Into a log, progress goes as a line at most this often, in seconds.
_LOG_INTERVAL = 5.0


def is_writer(destination: Path | TextIO) -> bool:
    """Whether this rank writes there.

    The first rank writes for all. But ranks that work alone may each have a job of their own, so
    they write their files too, and only keep off the launcher's screen.
    """
    if launch().rank == 0:
        return True
    if started_world() is not None:
        return False
    return isinstance(destination, Path) or _is_redirected_to_a_file(destination)


def _is_redirected_to_a_file(stream: TextIO) -> bool:
    try:
        return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except OSError:
        return False


def on_writer(action: Callable[[], object], path: Path | None) -> None:
    """Write to `path`, or else to standard output. Every rank learns if that fails."""
    in_step(action if is_writer(path or sys.stdout) else lambda: None)


def say(text: str, *, always: bool = False) -> None:
    """A message, on standard error."""
    if always or is_writer(sys.stderr):
        print(printable(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """A result, on standard output."""
    on_writer(partial(print, printable(text)), None)


def show_lines(lines: Iterable[str], path: Path | None = None) -> None:
    on_writer(partial(write_lines, lines, path), path)


def show_columns(
    columns: Columns,
    style: str = "table",
    path: Path | None = None,
    advance: Advance = lambda _: None,
) -> None:
    on_writer(partial(write_columns, columns, style, path, advance), path)


@contextmanager
def progress_bar(label: str, total: int, visible: bool) -> Iterator[Advance]:
    """Yields a function that advances the bar."""
    if not (visible and is_writer(sys.stderr)):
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
