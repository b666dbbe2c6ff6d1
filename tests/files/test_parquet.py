import datetime as dt
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from helpers import EQUITY, EXAMPLES, flags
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


RARE = {
    "uuid": (pyarrow.array([bytes(16)], pyarrow.uuid()), "00000000-0000-0000-0000-000000000000"),
    "half": (pyarrow.array(np.array([0.03], np.float16)), 0.03),
    "long": (pyarrow.array([2**63 - 1]), str(2**63 - 1)),
    "zoned": (pyarrow.array([0], pyarrow.timestamp("s", "+01:00")), "1970-01-01 01:00:00+01:00"),
    "map": (pyarrow.array([[(1, 2)]], pyarrow.map_(pyarrow.int8(), pyarrow.int8())), "[(1, 2)]"),
}
PUT = {"type": ["put"], "spot": [100], "strike": [100], "maturity": [1], "rate": [0.03]}


@pytest.mark.parametrize("kind", RARE)
def test_rare_types_reach_a_workbook_whole(cli, tmp_path, kind):
    column, cell = RARE[kind]
    never = pyarrow.array([2**31 - 1], pyarrow.date32())
    table = pyarrow.table({**PUT, "tag": column, "valid": never})
    pyarrow.parquet.write_table(table, tmp_path / "in.parquet")
    cli("price", tmp_path / "in.parquet", *flags(**vars(EQUITY)), "-o", tmp_path / "out.xlsx")
    assert pd.read_excel(tmp_path / "out.xlsx", dtype=object).tag[0] == cell


def test_a_list_of_dates_is_a_schedule(tmp_path):
    days = [dt.date(2026, 7, 1), dt.date(2027, 1, 1)]
    terms = {"date": [dt.date(2026, 1, 1)], "average": ["geometric"], "fixing_times": [days]}
    pyarrow.parquet.write_table(pyarrow.table({**PUT, **terms}), tmp_path / "in.parquet")
    single = {name: column[0] for name, column in {**PUT, **terms}.items()}
    assert (
        hr.read_book(tmp_path / "in.parquet").price(EQUITY).price
        == hr.price(EQUITY, **single).price
    )
