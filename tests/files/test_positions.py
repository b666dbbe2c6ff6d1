"""Position files in the layouts of brokers. All are synthetic."""

import json
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from synthetic import fit_of

import heston_rb as hr

COLUMNS = "Type,Strike,Expiry,Qty"
CALL, PUT = "Call,85,2026-09-18", "Put,72.5,2027-01-15"


@cache
def unit_prices():
    """Of the stock, the call and the put."""
    fit, terms = fit_of("XYZ", 80.0), {"type": ["call", "put"], "strike": [85, 72.5]}
    options = hr.price(
        fit.parameters, maturity=["2026-09-18", "2027-01-15"], **terms, **vars(fit.market)
    )
    return np.array([80, *options.price])


@pytest.fixture
def priced(cli, tmp_path):
    fit_of("XYZ", 80.0).save(tmp_path / "fit.json")

    def price(text, *more, style="json"):
        (tmp_path / "book.csv").write_text(text)
        market = ("--market", tmp_path / "fit.json")
        return cli("price", tmp_path / "book.csv", *market, "--format", style, *more)

    return price


def assert_holds(outcome, shares, calls, puts):
    assert outcome.status == 0, outcome.err
    total = sum(row["position_value"] for row in outcome.json)
    assert total == pytest.approx(unit_prices() @ [shares, calls, puts], rel=1e-6)


# Each holds 200 shares, is short 2 calls and long 5 puts; and has these rows that are no positions.
STATEMENTS = {
    "schwab": (
        """"Positions for All-Accounts as of 04:00 PM ET, 03/04/2026"

"Individual ...000"
Symbol,Description,Qty (Quantity),Price,Mkt Val (Market Value),52 Wk Low,52 Wk High,Asset Type,
XYZ,XYZ TOTAL SOLUTIONS,200,$80.00,"$16,000.00",$61,$93,Equity,
XYZ 09/18/2026 85.00 C,CALL AMERICAN DIGITAL $85,-2,$4.00,-$800.00,$2,$9,Option,
Cash & Cash Investments,--,--,--,$75.00,--,--,Cash and Money Market,
Account Total,--,--,--,"$15,275.00",--,--,--,

"Roth ...001"
Symbol,Description,Qty (Quantity),Price,Mkt Val (Market Value),52 Wk Low,52 Wk High,Asset Type,
XYZ 01/15/2027 72.50 P,PUT AMERICAN DIGITAL $72.5,5,$3.00,"$1,500.00",$2,$9,Option,
""",
        ["Cash & Cash", "Account Total", "Roth"],
    ),
    "fidelity": (
        """Account,Symbol,Description,Quantity,Last Price,Current Value,Average Cost Basis,Type
Z0,FUNDX**,HELD IN MONEY MARKET,,,$75.00,,Cash,
Z0,XYZ,PROSHARES SHORT XYZ,200,$80.00,$16000.00,$70,Cash,
Z0, -XYZ260918C85,XYZ SEP 18 2026 $85 CALL,-2,$4.00,-$800.00,$3,Cash,
Z0, -XYZ270115P72.5,XYZ JAN 15 2027 $72.5 PUT,5,$3.00,$1500.00,$3,Cash,
Z0,Pending Activity,,,,-$5.00,,

"Date downloaded Mar-04-2026 7:04 p.m ET\"""",
        ["FUNDX", "Pending Activity", "Date downloaded"],
    ),
    "interactive brokers' statement": (
        """Statement,Header,Field Name,Field Value
Statement,Data,Period,"March 2, 2026 - March 4, 2026"
Long Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult
Long Open Positions,Data,Summary,Stocks,USD,XYZ,200,1
Long Open Positions,Data,Lot,Stocks,USD,XYZ,150,
Long Open Positions,Data,Lot,Stocks,USD,,50,
Long Open Positions,Total,,Stocks,USD,,,
Long Open Positions,Data,Summary,Equity and Index Options,USD,XYZ 15JAN27 72.5 P,5,100
Short Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult
Short Open Positions,Data,Summary,Equity and Index Options,USD,XYZ 18SEP26 85 C,-2,100
Transfers,Header,Asset Category,Currency,Symbol,Qty
Transfers,Data,Stocks,USD,XYZ,50
""",
        ["2 lots", "total row", "Transfers"],
    ),
    "interactive brokers' flex query": (
        """AssetClass,Symbol,UnderlyingSymbol,Multiplier,Strike,Expiry,Put/Call,Quantity,Side
STK,XYZ,,1,,,,200,Long
OPT,XYZ   260918C00085000,XYZ,100,85,20260918,C,-2,Short
OPT,XYZ   270115P00072500,XYZ,100,72.5,20270115,P,5,Long
AssetClass,Symbol,TradeDate,Quantity,TradePrice,Proceeds
STK,XYZ,20260302,200,70,-14000
""",
        ["sections that were not read"],
    ),
    "trader workstation": (
        "Financial Instrument,Position\nXYZ NYSE,200\nXYZ Sep18'26 85 CALL,-2\n"
        "XYZ Jan15'27 72.5 PUT,5\nTotal,\n",
        ["Total"],
    ),
    "thinkorswim's account statement": (
        """Account Statement for 000 since 3/2/26 through 3/4/26

Account Order History
Notes,,Time Placed,Spread,Side,Qty,Pos Effect,Symbol,Exp,Strike,Type,PRICE,,TIF,Status
,,3/4/26 10:00:00,SINGLE,SELL,-9,TO OPEN,XYZ,18 SEP 26,85,CALL,4,LMT,DAY,CANCELED

Equities
Symbol,Description,Qty,Trade Price
XYZ,XYZ INC,+200,70

Options
Symbol,Option Code,Exp,Strike,Type,Qty,Trade Price
XYZ,XYZ260918C85,18 SEP 26,85,CALL,-2,4
XYZ,XYZ270115P72.5,15 JAN 27,72.5,PUT,+5,3

Account Summary
Net Liquidating Value,"$17,000.00"
""",
        ["Account Order History", "Net Liquidating"],
    ),
    "thinkorswim's position statement": (
        """Position Statement for 000 on 3/4/26 16:05:00

Instrument,Qty,Days,Trade Price,Mark
XYZ,,,,
XYZ INC COM,+200,,70,80
100 18 SEP 26 85 CALL,-2,198,4,4
100 (Weeklys) 15 JAN 27 72.5 PUT,+5,317,3,3

OVERALL P/L YTD,$25.00
""",
        ["OVERALL P/L"],
    ),
    "tastytrade": (
        """Symbol,Type,Quantity,Exp Date,DTE,Strike Price,Call/Put,Delta,Theta
XYZ,STOCK,200,,,,,200,0
XYZ   260918C00085000,OPTION,-2,"Sep 18, 2026",198d,85,Call,-90,3
XYZ   270115P00072500,OPTION,5,"Jan 15, 2027",317d,72.5,Put,-120,-4
""",
        [],
    ),
    "td ameritrade": (
        json.dumps(
            {
                "type": "MARGIN",
                "positions": [
                    {"longQuantity": long, "shortQuantity": short, "instrument": instrument}
                    for long, short, instrument in [
                        (200, 0, {"assetType": "EQUITY", "symbol": "XYZ"}),
                        (0, 2, {"assetType": "OPTION", "symbol": "XYZ_091826C85"}),
                        (5, 0, {"assetType": "OPTION", "symbol": "XYZ_011527P72.5"}),
                        (75, 0, {"assetType": "CASH_EQUIVALENT", "symbol": "MMDA1"}),
                    ]
                ],
            }
        ),
        ["MMDA1"],
    ),
    "barchart": (
        "Symbol,Qty\nXYZ,200\nXYZ|20260918|85.00C,-2\nXYZ|20270115|72.50P,5\n"
        '"Downloaded from Barchart.com as of 03-04-2026 04:10pm CST"\n',
        ["Downloaded"],
    ),
    "bloomberg": (
        "Security,Position\nXYZ US Equity,200\nXYZ US 09/18/26 C85 Equity,-2\n"
        "XYZ US 01/15/27 P72.5 Equity,5\n",
        [],
    ),
    "deribit": (
        "instrument_name,size,direction\nXYZ,200,buy\nXYZ-18SEP26-85-C,-200,sell\n"
        "XYZ-15JAN27-72d5-P,500,buy\n",
        [],
    ),
}


@pytest.mark.parametrize("broker", STATEMENTS)
def test_a_statement_gives_its_total_and_names_the_rest(priced, broker):
    text, named = STATEMENTS[broker]
    outcome = priced(text)
    assert_holds(outcome, 200, -200, 500)
    assert [name for name in named if name not in outcome.err] == []
    assert "warning" not in outcome.err


def test_a_statements_title_gives_the_date_without_a_fit(tmp_path):
    (tmp_path / "book.csv").write_text(STATEMENTS["thinkorswim's account statement"][0])
    with pytest.warns(UserWarning, match="most on stocks are American"):
        book = hr.read_book(tmp_path / "book.csv", spot=80, rate=0.04)
    assert book.price(fit_of("XYZ", 80.0).parameters).price == pytest.approx(
        unit_prices(), abs=1e-3
    )


@pytest.mark.parametrize(
    ("header", "short", "long"),
    [
        ("Qty,Side", "2,Sell to Open", "5,Buy to Close"),
        ("Qty,L/S", "2,S", "5,L"),
        ("Qty,Txn", "2,SLD", "5,BOT"),
        ("Qty,Open As", "2,STO", "5,BTO"),
        ("Qty,Sign", "2,-1", "5,1"),
        ("Qty,Side", "2,-", "5,+"),
        ("Qty,Short?", "2,Y", "5,N"),
        ("Qty,Rating", "-2,Buy", "5,Sell"),
        ("Qty", "2-", "5"),
        ("Long,Short", ",2", "5,"),
        ("Buy Qty,Sell Qty", "1,-3", "5,0"),
        ("Open Qty,Bid Qty", "-2,9", "5,9"),
        ("Qty,Contract Mult.", "-1,2", "1,5"),
    ],
)
def test_sides_and_multipliers_in_any_spelling(priced, header, short, long):
    assert_holds(priced(f"Type,Strike,Expiry,{header}\n{CALL},{short}\n{PUT},{long}\n"), 0, -2, 5)


def test_a_heading_gives_the_side(priced):
    assert_holds(priced(f"Short options\n{COLUMNS}\n{CALL},2\nLong options\n{PUT},5\n"), 0, -2, 5)


@pytest.mark.parametrize(
    ("header", "cells", "word"),
    [
        ("Qty,Side", ["2,Sell", "5,Buy", ",Buy"], "quantity is empty"),
        ("Qty,Side", ["2,Sell", "5,Buy", "1,"], "side is empty"),
        ("Qty,Side", ["2,Sell", "5,Buy", "1,Hold"], "'Hold'"),
        ("Qty,Mult", ["2,10", "5,10", "1,"], "multiplier is empty"),
        ("Qty,Mult", ["2,10", "5,10", "1,0"], "multiplier = 0"),
        ("Qty,Mult", ["2,10", "5,10", "3 lots,10"], "'3 lots'"),
        ("Long,Short", ["0,2", "5,0", ","], "quantity is empty"),
    ],
)
def test_a_size_that_is_not_known_costs_its_row(priced, header, cells, word):
    outcome = priced("\n".join([f"Type,Strike,Expiry,{header}", *(f"{CALL},{c}" for c in cells)]))
    assert [row["position_value"] is None for row in outcome.json] == [False, False, True]
    assert (outcome.status, word in outcome.json[2]["message"]) == (1, True)


@pytest.mark.parametrize(
    ("header", "first", "second", "word"),
    [
        ("Qty,Action", "2,Verkauf", "5,Kauf", "'Action' was not understood"),
        ("Qty,Action", "-2,Sell", "5,Sell", "'Action' disagrees"),
        ("Qty,Ratio", "2,10", "5,10", "'Ratio' looks like a multiplier"),
        ("Qty,Mark,Market Value", "2,4,-800", "5,3,1500", "a size of -200"),
    ],
)
def test_a_doubtful_size_is_a_warning(priced, header, first, second, word):
    outcome = priced(f"Type,Strike,Expiry,{header}\n{CALL},{first}\n{PUT},{second}\n")
    assert any(line.startswith("warning") and word in line for line in outcome.err.splitlines())


def test_flags_fill_sizes_and_leave_a_stocks_multiplier(priced):
    text = f"Symbol,{COLUMNS}\nXYZ,Stock,,,200\nXYZ,{CALL},\n"
    assert_holds(priced(text, "--quantity", -2, "--multiplier", 50), 200, -100, 0)
    assert_holds(priced("Symbol,Qty\nXYZ260918C85,1\n", "--multiplier", 10), 0, 10, 0)


@pytest.mark.parametrize("stock", ["XYZ,,,,200", "XYZ,Shares,0,,200", "XYZ,Long Stock,,,200"])
def test_a_covered_call_is_long_the_stock(priced, stock):
    shares, calls = priced(f"Symbol,{COLUMNS}\n{stock}\nXYZ,{CALL},-200\n", "--greeks").json
    assert (shares["type"], shares["engine"], shares["price"]) == ("stock", "spot", 80)
    assert [shares[name] for name in ("position_delta", "gamma", "vega")] == [200, 0, 0]
    assert -200 < calls["position_delta"] < 0


@pytest.mark.parametrize("row", ["912797LB1,1000", "XYZ 9/18 85C,1", "/ESZ6,1"])
def test_what_is_neither_option_nor_stock_is_reported(priced, row):
    outcome = priced(f"Symbol,Qty\nXYZ260918C85,1\n{row}\n")
    assert (outcome.status, row.split(",")[0] in outcome.json[1]["message"]) == (1, True)


def test_a_stock_without_a_fit_takes_the_files_price_or_is_reported(priced):
    outcome = priced("Symbol,Qty,Last\nXYZ260918C85,1,4\nABC,10,31.5\nDEF,10,\n")
    assert [row["price"] for row in outcome.json[1:]] == [31.5, None]
    assert "own price: ABC" in outcome.err


def test_totals_are_named_and_only_sums_pass_for_them(priced):
    outcome = priced(f"Symbol,{COLUMNS}\nXYZ,{CALL},-2\nXYZ,{PUT},5\nXYZ Total,,,,3\n,,,,3\n")
    assert_holds(outcome, 0, -2, 5)
    assert "skipped 2 total rows: 'XYZ Total 3', '3'" in outcome.err
    assert "subtotal" in priced(f"Symbol,{COLUMNS}\nXYZ,{CALL},-2\nXYZ,{PUT},5\nXYZ,,,,3\n").err
    assert priced(f"{COLUMNS}\n,,,200\n{CALL},-200\n").status == 1


def test_lots_count_where_they_have_no_summary(priced):
    rows = [f"{CALL},-2,Summary", f"{CALL},-1,Lot", f"{PUT},2,Lot", f"{PUT},3,Lot"]
    outcome = priced("\n".join([f"{COLUMNS},Detail", *rows]))
    assert_holds(outcome, 0, -2, 5)
    assert "warning: lots of -1 in all stand beside a summary of -2" in outcome.err


def test_a_statement_without_positions_is_refused_with_its_sections(priced):
    text = f"Trades\n{COLUMNS}\n{CALL},1\nCash Balance\nDate,Type,Amount\n2026-03-04,FEE,1\n"
    assert priced(text).refused("Trades", "Cash Balance", "open positions")


def test_a_trade_date_is_no_valuation_date(priced):
    rows = f"\n2025-12-01,{CALL},-2\n2026-02-02,{PUT},5\n"
    outcome = priced(f"Date,{COLUMNS}{rows}")
    assert_holds(outcome, 0, -2, 5)
    assert "trade date" in outcome.err
    assert "warning: the dates of 2 rows differ" in priced(f"Valuation Date,{COLUMNS}{rows}").err


def test_a_cut_last_row_is_caught(priced):
    header = "Type,Expiry,Qty,Strike,Lower\nPut,2027-01-15,1,72.5,50\n"
    cut, bare = priced(header + "Put,2027-01-15,1,7"), priced(header + "Put,2027-01-15,1,72.5")
    assert (cut.status, "cut off" in cut.json[1]["message"]) == (1, True)
    assert (bare.status, "warning: the last row has 4 cells of 5" in bare.err) == (0, True)


@pytest.mark.parametrize(
    "text",
    [
        f"{COLUMNS}\nC,85000,2026-09-18,-2\nP,72500,2027-01-15,5\n",
        f"{COLUMNS}\nC,85,2026-09-18,-2\nP,00072500,2027-01-15,5\n",
        "Symbol,Strike,Qty,Mult\nXYZ260918C85,85000,-2,1\nXYZ270115P72.5,72500,5,1\n",
    ],
)
def test_strikes_in_thousandths(priced, text):
    outcome = priced(text)
    assert_holds(outcome, 0, -2, 5)
    assert "1,000 times" in outcome.err


def test_columns_must_agree_with_the_symbol_which_settles_their_date_order(priced):
    assert priced("Symbol,Strike,Qty\nXYZ260918C85,90,1\n").refused("'Symbol'", "'Strike'")
    (row,) = priced("Symbol,Expiry\nXYZ260605C85,05/06/2026\n").json
    assert row["maturity"] == pytest.approx(93 / 365)


def test_yes_and_no_under_a_question(priced):
    rows = priced("Is Call,Strike,Expiry,American?\nno,85,1Y,yes\nyes,85,1Y,no\n").json
    assert [(r["type"], r["exercise"]) for r in rows] == [("put", "american"), ("call", "european")]


def test_an_unknown_product_is_quoted(priced):
    outcome = priced("Product,Strike,Expiry\nPut,80,1Y\nOption d'achat,80,1Y\n")
    assert "Option d'achat" in outcome.json[1]["message"]


def test_totals_are_by_underlying_and_currency(priced, monkeypatch):
    # With all digits shown, rounding hides no fault of the sums.
    monkeypatch.setattr("heston_rb.finance.display._GREEK_DIGITS", 8)
    rows = [f"XYZ,USD,80,{CALL},2", f"ABC,USD,82,{CALL},3", f"NIP,JPY,81,{PUT},4"]
    outcome = priced(
        "\n".join([f"Ticker,Ccy,Spot,{COLUMNS}", *rows]),
        "--greeks",
        "--engine",
        "fourier",
        style="table",
    )
    totals = {}
    for label, numbers in re.findall(r"(total[ A-Z]*?) +([-\d].*)", outcome.out):
        totals.setdefault(label, []).extend(map(float, numbers.split()))
    assert list(totals) == ["total XYZ USD", "total ABC USD", "total USD", "total NIP JPY"]
    # Value, delta, gamma, vega and time decay; over two underlyings, no delta or gamma.
    both = np.add(totals["total XYZ USD"], totals["total ABC USD"])
    assert totals["total USD"] == pytest.approx(both[[0, 3, 4]], rel=1e-5)


def test_results_keep_a_frames_index():
    frame = pd.DataFrame(
        {
            "Symbol": ["XYZ", None, "XYZ260918C85", "Total", "XYZ270115P72.5"],
            "Qty": [200, None, -2, None, 5],
        },
        index=[40, 30, 20, 10, 0],
    )
    book = hr.read_book(frame, market=fit_of("XYZ", 80.0))
    prices = frame.join(book.price().to_frame()).price
    np.testing.assert_allclose(prices, np.insert(unit_prices(), [1, 2], np.nan), rtol=1e-6)
    assert (book.quantity.tolist(), book.underlying.tolist()) == ([200, -200, 500], ["XYZ"] * 3)


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_results_keep_the_index_of_series(exercise):
    strikes = pd.Series([75.0, 85.0], index=["low", "high"])
    terms = {"type": "put", "spot": 80, "strike": strikes, "maturity": 1, "rate": 0.04}
    terms |= {"exercise": exercise} if exercise == "american" else {}
    parameters = fit_of("XYZ", 80.0).parameters
    for result in (hr.price(parameters, **terms), hr.Book(**terms).price(parameters)):
        assert result.to_frame().index.tolist() == ["low", "high"]
