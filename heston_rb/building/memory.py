"""How much memory a build may use on this machine."""

import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEGABYTE = 2**20


def available_memory(ranks: int, root: Path = Path("/")) -> float:
    """In bytes: what is free, within the limits of a container or a job with `ranks` here."""
    return float(
        min([psutil.virtual_memory().available, *_cgroup_limits(root), *_slurm_limits(ranks)])
    )


def _cgroup_limits(root: Path) -> Iterator[int]:
    """A job's limit sits on this process's own control group, or on one above it."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        inside = Path(group.lstrip("/"))
        for directory in (inside, *inside.parents):
            try:
                yield int((root / "sys/fs/cgroup" / mount / directory / name).read_text())
            except (OSError, ValueError):
                continue


def _slurm_limits(ranks: int) -> Iterator[int]:
    """Slurm may enforce its limit without control groups. A limit of 0 is none."""

    def number(name: str, default: int = 0) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else default

    cores = number("SLURM_CPUS_ON_NODE", ranks * number("SLURM_CPUS_PER_TASK", 1))
    limits = (number("SLURM_MEM_PER_NODE"), number("SLURM_MEM_PER_CPU") * cores)
    return (limit * _MEGABYTE for limit in limits if limit)
