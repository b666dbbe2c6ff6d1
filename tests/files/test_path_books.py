"""Asians, forward starts and autocallables in books and flags."""

import numpy as np
import pandas as pd
import pytest
from helpers import EQUITY, EXAMPLES, MARKET, flags
from synthetic import fit_of

import heston_rb as hr

MODEL = flags(**vars(EQUITY), **MARKET)
NOTE = {"type": "autocallable", "strike": 110, "observation_times": "0.5 1", "lower": 66}
NOTE |= {"autocall_level": 110, "coupon": 0.02, "coupon_level": 88, "memory": True}
ASIAN = {"type": "call", "strike": 100, "maturity": 1, "average": "geometric"}
ASIAN |= {"fixing_times": "0.5 1"}
FORWARD = {"type": "put", "strike": 0.95, "maturity": 1, "start_time": 0.5}
BARRIER = {"type": "call", "strike": 100, "maturity": 1, "lower": 90, "monitoring_times": "0.5 1"}
CALL = {"type": "call", "strike": 100, "maturity": 1}


def prices(*rows):
    return pytest.approx([hr.price(EQUITY, **MARKET, **row).price for row in rows], abs=1e-9)


def read(tmp_path, text, **terms):
    (tmp_path / "book.csv").write_text(text)
    return hr.read_book(tmp_path / "book.csv", **MARKET, **terms).price(EQUITY, errors="mark")


def test_our_own_columns_and_their_output_read_again(cli, tmp_path):
    rows = [NOTE, ASIAN, FORWARD, BARRIER, CALL]
    pd.DataFrame(rows).to_csv(tmp_path / "in.csv", index=False)
    assert hr.read_book(pd.DataFrame(rows), **MARKET).price(EQUITY).price == prices(*rows)
    cli("price", tmp_path / "in.csv", *MODEL, "-o", tmp_path / "out.csv")
    again = cli("price", tmp_path / "out.csv", "--format", "json").json
    assert [row["price"] for row in again] == prices(*rows)


def test_a_desks_words(tmp_path):
    found = read(
        tmp_path,
        "Product,Strike,Expiry,Observation Dates,KI Barrier,Autocall Trigger,Cpn (%),"
        "Coupon Barrier,Memory,Strike Date,KO Barrier\n"
        "Phoenix Autocall on XYZ,110%,,6M 1Y,60%,100%,2,80%,Yes,,\n"
        "Geometric Asian Call,100,1Y,6M 1Y,,,,,,,\n"
        "Forward-start put,95%,1Y,,,,,,No,6M,\n"
        "Down-and-out call,ATM,1Y,6M 1Y,,,,,,,90\n",
    )
    assert found.price == prices(NOTE, ASIAN, FORWARD, BARRIER)


@pytest.mark.parametrize("header", ["Fixing Dates", "Observation Dates", "fixing_times"])
def test_a_barriers_dates_may_still_be_called_fixings(tmp_path, header):
    text = f"type,strike,maturity,lower,{header}\ncall,100,1,90,0.5 1\n"
    assert read(tmp_path, text, monitoring_times="0.1").price == prices(BARRIER)


def test_costs_and_bonds_coupons_are_no_terms(tmp_path):
    text = "type,strike,maturity,Coupon,Memory,Average Cost,Autocall\ncall,100,1,4.5,x,3.2,N\n"
    assert read(tmp_path, text).price == prices(CALL)
    listed = "Symbol,Qty,Average,Start Time,Running Average\n"
    listed += "XYZ270102C00100000,1,3.2,2025-05-05,3\n"
    assert read(tmp_path, listed, date="2026-01-02", exercise="european").price == prices(CALL)


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("product", "Asian call", "says Asian, but gives no fixing_times"),
        ("product,fixing_times", "Asian call,0.5 1", "needs average = arithmetic or geometric"),
        ("product,fixing_times", "Arithmetic average strike call,1", "is not priced here"),
        ("product,average,fixing_times", "Geometric call,arithmetic,1", "contradicts itself"),
        ("product", "Forward start call", "gives no start_time"),
        ("product", "Worst-of autocall", "is not priced here"),
        ("product", "Autocallable", "needs observation_times"),
        ("product", "\uff21sian call", "says Asian"),
        ("type,average,fixing_times", "call,mean,1", "arithmetic or geometric"),
        ("type,start_time", "call,soon", "start_time = 'soon'"),
        ("type,start_time", "call,0.5", "such as 1 or 100%"),
        ("type,autocall_level", "call,100", "autocall_level needs type = autocallable"),
        ("type,KO Barrier,observation_times", "autocallable,70,1", "barrier is its knock-in"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, header, cells, message):
    found = read(tmp_path, f"strike,maturity,{header}\n100,1,{cells}\n")
    assert np.isnan(found.price[0])
    assert message in found.message[0]


@pytest.mark.parametrize(
    ("header", "cell"), [("Category", "Asian"), ("Asian", "Yes"), ("Autocall", "Y"), ("Average", 3)]
)
def test_an_unread_column_that_names_such_a_product_stops_the_book(tmp_path, header, cell):
    with pytest.raises(hr.InputError, match=f"'{header}'"):
        read(tmp_path, f"type,strike,maturity,{header}\ncall,100,1,{cell}\n")


@pytest.mark.parametrize("memory", [["--memory"], ["--memory", "true"], ["--memory=yes"]])
def test_flags(cli, memory):
    note = {"type": "autocallable", "strike": "110%", "lower": "60%", "coupon": "2%"}
    note |= {"observation-times": "6M 1Y", "autocall-level": "100%", "coupon-level": "80%"}
    (row,) = cli("price", *memory, *flags(**note), *MODEL, "--format", "json").json
    assert [row["price"]] == prices(NOTE)
    assert (row["maturity"], row["coupon_level"], row["memory"]) == (1, "80%", "true")


def test_flags_fill_the_rows_that_they_suit(cli, tmp_path):
    rows = [NOTE | {"coupon": None}, ASIAN | {"average": None}, CALL]
    pd.DataFrame(rows).to_csv(tmp_path / "in.csv", index=False)
    given = flags(coupon=0.02, average="geometric", format="json")
    found = cli("price", tmp_path / "in.csv", *MODEL, *given).json
    assert [row["price"] for row in found] == prices(NOTE, ASIAN, CALL)
    forward = flags(type="put", strike="95%", maturity=1, format="json")
    (row,) = cli("price", *forward, "--start-time", "6M", *MODEL).json
    assert [row["price"]] == prices(FORWARD)


def test_a_market_dates_the_fixings():
    fit = fit_of("XYZ", 100.0)
    days = [fit.market.date + pd.Timedelta(days=count) for count in (-30, 73, 365)]
    row = ASIAN | {"fixing_times": " ".join(map(str, days)), "past_average": 90}
    in_years = hr.price(market=fit, **row | {"fixing_times": [-1, 0.2, 1]})
    assert hr.read_book(pd.DataFrame([row]), market=fit).price().price == in_years.price


def test_the_example_book(cli):
    rows = cli("price", EXAMPLES / "exotics.csv", *MODEL, "--format", "json").json
    assert {row["engine"] for row in rows} == {"fourier", "spectral"}


def test_a_table_and_a_plot_of_a_long_schedule(cli, tmp_path):
    terms = flags(type="call", strike=100, maturity=1, average="geometric", plot=tmp_path / "p.svg")
    weeks = " ".join(f"{week}W" for week in range(1, 53))
    shown = cli("price", *terms, "--fixing-times", weeks, *MODEL)
    assert (shown.status, "geometric Asian call 100" in shown.out) == (0, True)
    assert "geometric Asian call" in (tmp_path / "p.svg").read_text()
