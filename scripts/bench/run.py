"""Runs benchmarks, and writes their tables into docs/benchmarks.md.

Usage: run.py [NAME ...], with names from PARTS. Without a name all run, which takes hours.
"""

import importlib
import re
import sys

from common import DOCS, QUOTES, Table

from heston_rb.base.files import replacing

PARTS = (
    *("european", "costs", "calibration", "exotics", "command_line", "error_against_time"),
    *("accuracy", "spectral", "spectral_times", "leverage", "leverage_accuracy", "market_clock"),
    *("risk", "risk_accuracy", "paths", "paths_accuracy", "shared_marches", "fixings_accuracy"),
    *("smile", "smile_accuracy", "next_day", "greeks", "notes"),
    *(
        "builds",
        "built_models",
        "bounds",
        "libraries",
        "method_outputs",
        "truth_ranks",
        "parallel",
        "compilers",
    ),
)


def publish(table: Table) -> None:
    page = DOCS / "benchmarks.md"
    place = re.compile(rf"(<!-- {table.name} -->\n)(\|.*\n)*")
    text, places = place.subn(lambda found: found[1] + table.markdown(), page.read_text())
    if not places:
        raise SystemExit(f"{page} has no line <!-- {table.name} --> for this table")
    with replacing(page) as scratch:
        scratch.write_text(text)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"no benchmark {', '.join(unknown)}: choose from {', '.join(PARTS)}")
    if not (has_quotes := QUOTES.is_dir()):
        print("without HESTON_RB_QUOTES the tables lack real chains, and are only printed")
    for part in sys.argv[1:] or PARTS:
        for table in importlib.import_module(part).tables():
            print(f"<!-- {table.name} -->\n{table.markdown()}", flush=True)
            if has_quotes:
                publish(table)
