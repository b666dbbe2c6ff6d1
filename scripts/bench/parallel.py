"""Builds of small.toml: one rank against two, and a mesh ten times as large."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import COMMAND, EXAMPLES, Table, watched

import heston_rb as hr

SMALL = EXAMPLES / "small.toml"


def build(config: Path, ranks: int, per_mesh: int = 1) -> tuple[int, float, float]:
    """The unknowns of the largest mesh, the seconds and the peak memory."""
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch, "model")
        line = [*COMMAND, "build", config, "-o", model, "--ranks-per-mesh", per_mesh]
        seconds, memory = watched(["mpirun", "-n", ranks, *line])
        jobs = hr.load_model(model).info()["jobs"].values()
        return max(job.get("unknowns", 0) for job in jobs), seconds, memory


def one_patch(fineness: float) -> tuple[int, float, float]:
    """One of the four patches is enough to show the scaling."""
    text = SMALL.read_text().replace("patches =", "# patches =")
    text = text.replace("[0.3, 0.7]", "[0.46, 0.7]").replace("-0.8,", "-0.65,")
    with tempfile.TemporaryDirectory() as scratch:
        config = Path(scratch, "config.toml")
        config.write_text(f"{text}\n[truth]\nfineness = {fineness}\n")
        return build(config, 2)


def tables() -> Iterator[Table]:
    table = Table("parallel", ["Build", "Unknowns", "Seconds", "Speed-up", "Peak MB"])
    # The two take turns, so that a slow spell of the machine hits both.
    serial, parallel = np.median([[build(SMALL, 1), build(SMALL, 2)] for _ in range(3)], axis=0)
    for name, (unknowns, seconds, memory) in (
        ("1 rank", serial),
        ("2 ranks, a mesh each", parallel),
        ("2 ranks, one mesh", build(SMALL, 2, 2)),
    ):
        table.add(name, int(unknowns), seconds, serial[1] / seconds, memory)
    for name, fineness in (("one patch", 1.0), ("one patch, ten times the mesh", 3.4)):
        unknowns, seconds, memory = one_patch(fineness)
        table.add(name, unknowns, seconds, "", memory)
    yield table
