"""Columns that are long enough for the readers and writers to work in pieces."""

import csv

import numpy as np
import pytest

from heston_rb.files import columns
from heston_rb.files.writers import write_columns


def test_csv_has_the_digits_of_repr_and_reads_back(tmp_path):
    random = np.random.default_rng(0)
    numbers = random.standard_normal(25_000) * 10.0 ** random.integers(-9, 19, 25_000)
    numbers[:9] = 0.0, -0.0, np.nan, np.inf, 1e-4, 1e15, 1e16, 100.0, 5e-324
    words = np.array(["a,b", 'say "so"', "two\rlines", "\n", "", " x", None, "-1.5"], dtype=object)
    texts, mixed = (
        random.choice(words, 25_000),
        np.array([1, 1.0, True, np.nan, "1"] * 5000, object),
    )
    table = {"x,y": numbers, "tiny": 1e-30 * numbers, "text": texts, "mixed": mixed}
    write_columns(table, "csv", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        found = {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}
    for name in ("x,y", "tiny"):
        assert found[name] == [repr(x) if np.isfinite(x) else "" for x in table[name].tolist()]
    assert found["text"] == [text or "" for text in texts]
    assert found["mixed"] == ["1", "1.0", "True", "", "1"] * 5000


@pytest.mark.parametrize("only_text", [False, True])
def test_columns_hold_every_cell_and_no_other(monkeypatch, only_text):
    monkeypatch.setattr(columns, "_MANY_TEXTS", 700)
    rows = [[f"id{row}", "ab"[row % 2], "late"][: 2 + (row == 1700)] for row in range(3000)]
    if not only_text:
        rows[1200][1], rows[1201][1] = "c", [0.5, 1.0]
    found = columns.columns_of("the file", rows, only_text)
    assert [list(row) for row in zip(*(c[:] for c in found), strict=True)] == [
        [*row, ""][:3] for row in rows
    ]
    assert all(len(set(column.index.tolist())) == len(column.values) for column in found)
    assert len(found[2].values) == 2
