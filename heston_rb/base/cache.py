"""Where compiled forms and locally built models are kept."""

import os
from pathlib import Path

from heston_rb.base.errors import InputError


def cache_directory(name: str) -> Path:
    """$XDG_CACHE_HOME/heston-rb/name, created on demand."""
    directory = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "heston-rb", name)
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot create {directory}: {error.strerror}; point XDG_CACHE_HOME elsewhere"
        ) from error
    return directory
