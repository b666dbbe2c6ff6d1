import sys

import pandas as pd
import pyarrow.parquet
import pytest
from helpers import EXAMPLES
from synthetic import PRICES, assert_recovers, chain

import heston_rb as hr


def test_a_chain_with_parquets_own_types(tmp_path):
    quotes = chain()[PRICES].astype(
        {"type": "category", "rate": "float32", "date": "datetime64[ns]"}
    )
    quotes.assign(extra=None, nested=[[1]] * len(quotes))[3:].sample(
        frac=1, random_state=0
    ).to_parquet(tmp_path / "q")
    assert_recovers(fit := hr.calibrate(tmp_path / "q"))
    assert fit.market.rate_curve.rates[0] == 0.04


def test_a_book_goes_in_and_out(cli, tmp_path):
    pd.read_csv(EXAMPLES / "book.csv").assign(Note="=1+1").to_parquet(tmp_path / "in.parquet")
    assert cli("price", tmp_path / "in.parquet", "-o", tmp_path / "out.parquet").status == 0
    out = pd.read_parquet(tmp_path / "out.parquet")
    assert out.price.tolist() == hr.read_book(EXAMPLES / "book.csv").price().price.tolist()
    assert set(out.Note) == {"=1+1"}


def test_damaged_and_huge_files_are_refused(cli, tmp_path):
    chain().to_parquet(path := tmp_path / "quotes.parquet")
    path.write_bytes(path.read_bytes()[:-200])
    assert cli("calibrate", path).refused("not a readable Parquet")
    pyarrow.parquet.write_table(pyarrow.table({"strike": pyarrow.nulls(30_000_000, "int8")}), path)
    assert cli("calibrate", path).refused("50 MB")


@pytest.mark.parametrize("writing", [False, True])
def test_without_pyarrow_the_message_names_the_extra(cli, tmp_path, monkeypatch, writing):
    chain().to_parquet(path := tmp_path / "file.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    arguments = ("price", EXAMPLES / "book.csv", "-o", path) if writing else ("calibrate", path)
    assert cli(*arguments).refused("heston-rb[parquet]")
