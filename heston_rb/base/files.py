"""Atomic writing."""

import os
import signal
import stat
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from heston_rb.base.errors import InputError, system_reason

PathLike = str | os.PathLike[str]
_scratch_files: set[Path] = set()


def require_writable(path: PathLike) -> None:
    """Refuse a destination that cannot be written, before any long work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a directory")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: the directory {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {target}: the directory {target.parent} is read-only")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds, and keeps its mode."""
    require_writable(path)
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    scratch = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    _scratch_files.add(scratch)
    watched = _clean_up_on_signals()
    try:
        if target.exists():
            # A private file must stay private, also while its successor is being written.
            scratch.touch(mode=stat.S_IRUSR | stat.S_IWUSR)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            scratch.chmod(stat.S_IMODE(target.stat().st_mode))
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {system_reason(error)}") from error
    finally:
        scratch.unlink(missing_ok=True)
        _scratch_files.discard(scratch)
        for number in watched:
            signal.signal(number, signal.SIG_DFL)


def _clean_up_on_signals() -> list[int]:
    """Handle the signals that would end the process on the spot, and return them.

    This lasts only while a file is written: a handler in Python waits for compiled code to return.
    """
    if threading.current_thread() is not threading.main_thread():
        return []
    ending = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    unhandled = [number for number in ending if signal.getsignal(number) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, die_of_signal)
    return unhandled


def die_of_signal(number: int, _frame: object = None) -> None:
    """End as the signal would have ended the process, but leave no scratch file."""
    remove_scratch_files()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def remove_scratch_files() -> None:
    """Clean up for a process that is about to end in the middle of `replacing`."""
    for scratch in _scratch_files.copy():
        scratch.unlink(missing_ok=True)
