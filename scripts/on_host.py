"""Lays a virtual environment over a Python that has DOLFINx, for scripts/environment.sh.

The host's Python runs `paths` and `pins`, and the environment's own runs `launchers`.
"""

import re
import shlex
import site
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path


def _installed(requirement: str) -> metadata.Distribution | None:
    name = re.split(r"[^\w.-]", requirement)[0]
    return next(iter(metadata.distributions(name=name)), None)


def paths() -> None:
    """Print a .pth file that makes the host's packages visible."""
    for directory in site.getsitepackages():
        print(f"import site; site.addsitedir({directory!r})")
    # mpi4py looks for PyPI's MPICH only in the environment that is running.
    if _installed("mpich"):
        library = str(Path(sys.prefix, "lib"))
        print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!r})")


def pins(constraints: str) -> None:
    """Print the pins of what the host lacks. DOLFINx was compiled against the versions it has."""
    for line in Path(constraints).read_text().splitlines():
        if not line.startswith("#") and not _installed(line):
            print(line)


def launchers(requirements: str) -> None:
    """Write the commands that pip left out because the host has their packages.

    The host's own `pytest` would start the host's Python, which lacks this environment's packages.
    """
    for package in filter(None, map(_installed, Path(requirements).read_text().split())):
        for command in package.entry_points.select(group="console_scripts"):
            launcher = Path(sys.prefix, "bin", command.name)
            if launcher.exists():
                continue
            code = (
                f"import pkgutil, sys; sys.argv[0] = {command.name!r}; "
                f"sys.exit(pkgutil.resolve_name('{command.module}:{command.attr}')())"
            )
            line = shlex.join([sys.executable, "-P", "-c", code])
            launcher.write_text(f'#!/bin/sh\nexec {line} "$@"\n')
            launcher.chmod(0o755)


if __name__ == "__main__":
    actions: dict[str, Callable[..., None]] = {"paths": paths, "pins": pins, "launchers": launchers}
    actions[sys.argv[1]](*sys.argv[2:])
