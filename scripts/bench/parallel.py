"""Builds of small.toml: one rank against two, and a mesh ten times as large."""

import tempfile
from pathlib import Path

from common import COMMAND, EXAMPLES, header, row, watched

import heston_rb as hr

if __name__ == "__main__":
    header("heston-rb build", "build", "unknowns", "seconds", "speed-up", "peak GB")
    with tempfile.TemporaryDirectory() as scratch:
        small, large, model = (
            EXAMPLES / "small.toml",
            Path(scratch, "large.toml"),
            Path(scratch, "model"),
        )
        # One of the four patches is enough to show the scaling.
        quarter = (
            small.read_text()
            .replace("patches =", "# patches =")
            .replace("[0.3, 0.7]", "[0.46, 0.7]")
            .replace("-0.8,", "-0.65,")
        )
        runs = [
            ("1 rank", 1, 1, None),
            ("2 ranks, a mesh each", 2, 1, None),
            ("2 ranks, one mesh", 2, 2, None),
        ]
        serial = 0.0
        for name, ranks, per_mesh, fineness in [
            *runs,
            ("one patch", 2, 1, 1.0),
            ("one patch, ten times the mesh", 2, 1, 3.4),
        ]:
            large.write_text(f"{quarter}\n[truth]\nfineness = {fineness}\n")
            line = [
                "mpirun",
                "-n",
                ranks,
                *COMMAND,
                "build",
                large if fineness else small,
                "-o",
                model,
            ]
            seconds, memory = watched([*line, "--ranks-per-mesh", per_mesh])
            serial = serial or seconds
            unknowns = max(
                job.get("unknowns", 0) for job in hr.load_model(model).info()["jobs"].values()
            )
            row(name, unknowns, seconds, "" if fineness else serial / seconds, memory)
