"""The whole command: one price, and a synthetic book of a million rows."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import COMMAND, header, row, timed, watched

from heston_rb.building.accuracy import CORE_BOX
from heston_rb.finance.parameters import HESTON_NAMES

ROWS, SETS = 1_000_000, 1000
ONE = (
    "--type call --spot 100 --strike 100 --maturity 1 --rate 0.03 --v0 0.04 --kappa 2 --theta 0.04"
)


def write_book(path: Path) -> None:
    random = np.random.default_rng(0)
    sets = [
        ",".join(f"{random.uniform(*CORE_BOX[n]):.5f}" for n in HESTON_NAMES) for _ in range(SETS)
    ]
    columns = (
        random.choice(["call", "put"], ROWS),
        random.uniform(70, 130, ROWS),
        random.uniform(0.05, 2, ROWS),
        random.integers(0, SETS, ROWS),
    )
    with path.open("w") as file:
        file.write(f"type,spot,strike,maturity,rate,dividend,{','.join(HESTON_NAMES)}\n")
        for kind, strike, maturity, index in zip(*columns, strict=True):
            file.write(f"{kind},100,{strike:.2f},{maturity:.4f},0.03,0.01,{sets[index]}\n")


if __name__ == "__main__":
    header("heston-rb price", "job", "seconds", "peak GB")
    line = [*COMMAND, "price", *ONE.split(), "--sigma", "0.5", "--rho", "-0.7"]
    row(
        "one contract",
        timed(lambda _: subprocess.run(line, check=True, capture_output=True), range(5))[0],
        "",
    )
    with tempfile.TemporaryDirectory() as scratch:
        write_book(book := Path(scratch, "book.csv"))
        for style in ("csv", "json"):
            row(
                f"a million rows to {style}",
                *watched([*COMMAND, "price", book, "-o", Path(scratch, f"out.{style}")]),
            )
