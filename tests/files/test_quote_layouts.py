"""Every layout of one chain gives its fit, or a message that names the flag to set."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import EQUITY, EXAMPLES, MARKET, flags
from index_chain import CHAIN, PRICES, SETTING, TODAY, VOLS, assert_recovers

import heston_rb as hr
from heston_rb.files.quotes.reader import QUOTES_LIMIT

MATRIX = VOLS.pivot(index="strike", columns="days", values="iv")
DATED = CHAIN[["expiry", "strike", "type", "bid", "ask"]]
SYMBOLS = [
    f"XYZ{r.expiry:%y%m%d}{r.type[0].upper()}{r.strike * 1000:08}" for r in CHAIN.itertuples()
]
PAIRS = list(
    zip(
        CHAIN.query("type == 'call'").itertuples(),
        CHAIN.query("type == 'put'").itertuples(),
        strict=True,
    )
)


def text(frame, **options):
    return frame.to_csv(**{"index": False, **options})


def dated(style):
    return text(
        DATED.assign(
            expiry=[day.strftime(style) for day in DATED.expiry], date=TODAY.strftime(style)
        )
    )


def old_cboe_name(r):
    letter = chr(ord("A") + r.expiry.month - 1 + 12 * (r.type == "put"))
    return f"{r.expiry:%y %b} {r.strike}.00 (XYZ{r.expiry:%y%d}{letter}{r.strike}-E)"


NEW_CBOE = "\nXYZ INDEX,Last: 2000.0,Change:  -1.5\n" + (
    '"Date: March 4, 2026 at 4:15 PM EST",Bid: 1999,Ask: 2001\n'
    "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV\n"
    + "".join(
        f"{c.expiry:%a %b %d %Y},X,1,{c.bid},{c.ask},0,{c.strike},X,1,{p.bid},{p.ask},0\n"
        for c, p in PAIRS
    )
)
OLD_CBOE = (
    "XYZ (XYZ INDEX),2000.00,+7.24,\nMar 04 2026 @ 14:03 ET,\n"
    "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n"
    + "".join(
        f"{old_cboe_name(c)},1,0,{c.bid},{c.ask},5,9,{old_cboe_name(p)},1,0,{p.bid},{p.ask},5,9,\n"
        for c, p in PAIRS
    )
)
LAYOUTS = {
    "long": text(PRICES),
    "mids": text(CHAIN[["days", "strike", "type", "mid"]]),
    "synonyms": text(PRICES.set_axis(["DTE", "Strike Price", "C/P", "BID", "Offer"], axis=1))
    .replace("call", "C")
    .replace("put", "p"),
    "semicolons": text(PRICES, sep=";", decimal=","),
    "tabs and thousands": text(PRICES.assign(strike=PRICES.strike.map("{:,}".format)), sep="\t"),
    "iso dates": dated("%Y-%m-%d"),
    "german dates": dated("%d.%m.%Y"),
    "month names": dated("%d-%b-%y"),
    "compact dates": dated("%Y%m%d"),
    "symbols": text(
        CHAIN[["bid", "ask"]].assign(
            contractSymbol=SYMBOLS, lastTradeDate=f"{TODAY} 15:59:00+00:00"
        )
    ),
    "prefixed sides": "days,strike,call bid,call ask,put bid,put ask\n"
    + "".join(f"{c.days},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}\n" for c, p in PAIRS),
    "new cboe": NEW_CBOE,
    "old cboe": OLD_CBOE,
    "vols": text(VOLS),
    "tenors and percent signs": text(
        VOLS.assign(days=VOLS.days.map("{}D".format), iv=VOLS.iv.map("{:.8%}".format)).rename(
            columns={"days": "tenor"}
        )
    ),
    "percent numbers": text(VOLS.assign(iv=100 * VOLS.iv)),
    "matrix": MATRIX.to_csv(),
    "transposed matrix": MATRIX.T.to_csv(),
    "matrix in years": MATRIX.rename(columns=lambda days: days / 365).to_csv(sep=";", decimal=","),
}


@pytest.fixture
def fitted(tmp_path):
    def fit(content, encoding="utf-8", **options):
        (tmp_path / "quotes.csv").write_text(content, encoding=encoding)
        return hr.calibrate(tmp_path / "quotes.csv", **SETTING | options)

    return fit


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_fit(fitted, name):
    fit = fitted(LAYOUTS[name], min_delta=0, **{"spot": None} if "cboe" in name else {})
    assert_recovers(fit)
    assert fit.quotes_used == 25


def test_frames_workbooks_encodings_and_standard_input(cli, fitted, tmp_path, monkeypatch):
    DATED.to_excel(tmp_path / "quotes.xlsx", index=False)
    for source in (DATED, MATRIX, tmp_path / "quotes.xlsx"):
        assert_recovers(hr.calibrate(source, date=TODAY, **SETTING))
    for encoding in ("utf-16", "utf-8-sig", "cp1252"):
        assert_recovers(fitted(text(PRICES.assign(venue="B\u00f6rse")), encoding))
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(text(PRICES).replace("bid", "Geld").encode()))
    )
    assert (
        cli(
            "calibrate",
            "-",
            "--column",
            "bid=Geld",
            "--min-delta",
            0,
            *flags(**SETTING, format="json"),
        ).json["quotes_used"]
        == 25
    )


@pytest.mark.parametrize(
    ("content", "changes", "flag", "cure"),
    [
        (text(VOLS), {"spot": None}, "--spot", {}),
        (text(VOLS), {"rate": None}, "--rate", {}),
        (text(DATED), {}, "--date", {"date": "2026-03-04"}),
        (dated("%d/%m/%Y"), {}, "--date-order", {"read": hr.ReadOptions(date_order="dmy")}),
        (text(VOLS.assign(iv=10 * VOLS.iv)), {}, "--vol-unit", None),
        (
            text(VOLS.assign(days=VOLS.days // 100 + 1).rename(columns={"days": "maturity"})),
            {},
            "--maturity-unit",
            None,
        ),
        (
            text(VOLS.rename(columns={"iv": "Vola"})),
            {},
            "--column",
            {"read": hr.ReadOptions(columns={"vol": "Vola"})},
        ),
        (MATRIX.to_csv(), {"spot": 20.0}, "--matrix-rows", {}),
        ("days;strike;vol\n30;2,000;20\n", {}, "--decimal", None),
        (text(PRICES[:4]), {}, "too few quotes", None),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(fitted, content, changes, flag, cure):
    with pytest.raises(hr.InputError, match=flag):
        fitted(content, **changes)
    if cure is not None:
        assert_recovers(fitted(content, **cure))


def test_a_file_beyond_the_size_limit_is_refused_unread(cli, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(QUOTES_LIMIT + 1)
    assert cli("calibrate", tmp_path / "huge.csv").refused("50 MB")


def test_bad_quotes_are_dropped_and_counted(fitted):
    bad = (
        "30,1500,put,0,0.1\n30,1510,put,2,1\n-2,2000,put,1,2\n91,1900,put,300,301\n"
        "91,2100,call,2500,2501\n2000,2000,put,300,301\n91,x,put,1,2\n"
    )
    fit = fitted(text(PRICES) + bad, engine="rb", min_delta=0, max_maturity=10, max_outlier=1e9)
    assert_recovers(fit)
    reasons = {
        "zero_bid": 1,
        "crossed": 1,
        "expired": 1,
        "arbitrage": 2,
        "outside_model": 1,
        "unreadable": 1,
    }
    assert fit.quotes_dropped == {**reasons, "in_the_money": 25}


def test_a_total_row_is_dropped_and_a_bare_header_refused(cli, tmp_path):
    text, path = (EXAMPLES / "quotes.csv").read_text(), tmp_path / "quotes.csv"
    path.write_text(f"{text}Total,5600,1.68,,5600,,300,310,\n")
    fit = hr.calibrate(path)
    assert fit.parameters == hr.calibrate(EXAMPLES / "quotes.csv").parameters
    assert fit.quotes_dropped["unreadable"] == 1
    path.write_text(text.splitlines()[0])
    assert cli("calibrate", path).refused("no rows")


@pytest.mark.parametrize("damaged", ["", "#DIV/0!", "about 3M"])
@pytest.mark.parametrize(("label", "lost"), [("3M", 5), ("80", 4)])
def test_vols_under_a_damaged_matrix_label_are_counted(tmp_path, damaged, label, lost):
    strikes, tenors = [80, 90, 100, 110, 120], {"3M": 0.25, "6M": 0.5, "1Y": 1.0, "2Y": 2.0}
    contract = {"strike": np.array(strikes)[:, None], "maturity": list(tenors.values()), **MARKET}
    vols = hr.price(EQUITY, type="call", implied_vol=True, **contract).implied_vol
    frame = pd.DataFrame(vols, list(map(str, strikes)), list(tenors))
    frame.rename(index={label: damaged}, columns={label: damaged}).to_csv(tmp_path / "matrix.csv")
    fit = hr.calibrate(tmp_path / "matrix.csv", **MARKET)
    assert (fit.quotes_dropped, fit.quotes_used) == ({"unreadable": lost}, 20 - lost)
    assert fit.rmse_vol < 1e-4
