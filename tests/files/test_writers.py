"""Users' text stays text, and their files keep their permissions."""

import csv
import stat

import openpyxl
import pytest

from heston_rb.files.writers import write_columns


@pytest.mark.parametrize("text", ["a\r=1+1", "a\n=1+1", "=1+1", "\r=1+1"])
def test_no_cell_becomes_a_formula(tmp_path, text):
    write_columns({"note": [text]}, "csv", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        _, (cell,) = csv.reader(file)
    assert cell.lstrip("'") == text
    assert not cell.lstrip().startswith("=")


def test_any_character_makes_a_readable_workbook(tmp_path):
    write_columns({"note": ["a\uffff\x00\x1bb", "=1+1"]}, "xlsx", tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert (cells[1].value[0], cells[1].value[-1], cells[2].data_type) == ("a", "b", "s")


def test_overwriting_keeps_a_files_mode(tmp_path):
    (tmp_path / "out.csv").touch(0o600)
    write_columns({"price": [1.0]}, "csv", tmp_path / "out.csv")
    assert stat.S_IMODE((tmp_path / "out.csv").stat().st_mode) == 0o600
