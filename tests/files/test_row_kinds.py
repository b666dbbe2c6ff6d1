"""What a row of a statement is: a stock, a future, an option on one, cash, or unknown."""

import pytest
from helpers import EQUITY, flags

MARKET = (*flags(**vars(EQUITY)), "--rate", 0.04, "--date", "2026-03-04", "--exercise", "european")
OPTION = "XYZ   260918C00085000"


@pytest.fixture
def priced(cli, tmp_path):
    def price(text, *more, spot=80):
        (tmp_path / "book.csv").write_text(text)
        given = ("--spot", spot) if spot else ()
        return cli("price", tmp_path / "book.csv", *MARKET, *given, "--format", "json", *more)

    return price


def warnings_of(outcome):
    return " | ".join(line for line in outcome.err.splitlines() if line.startswith("warning"))


def sizes_of(outcome):
    """Each row's type and its delta in units, which for a stock or future is its size."""
    assert outcome.status == 0, outcome.err
    return [(row["type"], round(row["position_delta"] / row["delta"], 6)) for row in outcome.json]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Symbol,Underlying", "OGZ6 P2400,GC"),
        ("Symbol,Underlying", "XYZ SEP26 85 P,XYZ"),
        ("Symbol,Underlying", "XYZ 4 1/2 05/15/30,XYZ"),
        ("Symbol,Underlying", "P8500.XYZ.U6,XYZ"),
        ("Symbol,Description", "XYZ,Put 85 XYZ 18.09.2026"),
        ("Symbol,Description", "GC,Gold Put"),
        ("Symbol,Description", "XYZW,XYZ CORP WARRANTS"),
        ("Symbol,Description", "XYZ,XYZ 5.25% NOTES DUE 05/15/2030"),
        ("Symbol,Asset Class", "XYZ SEP26 85 P,Equity"),
        ("Symbol,Asset Class", "LOU6 P6500,Futures"),
    ],
)
def test_a_ticker_beside_a_contracts_terms_makes_no_stock(priced, header, row):
    outcome = priced(f"{header},Qty,Last\n{OPTION},,1,4\n{row},3,2.5\n")
    assert (outcome.status, outcome.json[1]["price"]) == (1, None)


@pytest.mark.parametrize(
    "name",
    [
        "GLOBAL X NASDAQ 100 COVERED CALL ETF",
        "ISHARES IBONDS DEC 2026 TERM CORP",
        "2X LONG VIX FUTURES ETF",
        "3M CO",
        "SPDR S&P500 ETF",
        "TARGET RETIREMENT 2040 C",
        "MARRIOTT INTL CL A",
    ],
)
def test_a_fund_may_have_any_name(priced, name):
    text = f"Symbol,Description,Qty,Last\n{OPTION},,1,4\nABC,{name},30,17\n"
    assert priced(text).json[1]["position_value"] == 30 * 17


def test_a_value_that_shows_a_multiplier_makes_no_stock(priced):
    text = f"Symbol,Qty,Last,Market Value\n{OPTION},1,4,400\nABC,2,3.5,700\nDEF,2,3.5,7\n"
    assert [row["position_value"] for row in priced(text).json[1:]] == [None, 7]


@pytest.mark.parametrize(
    "row",
    [
        "VMFXX,SOME FEDERAL FUND,Mutual Fund,900,1.00",
        "QAXXX**,,,900,",
        "ABCD,US TREASURY MONEY MARKET,Mutual Fund,900,1.00",
        "CORE,FDIC INSURED DEPOSIT,,900,1",
    ],
)
def test_a_money_fund_is_cash(priced, row):
    outcome = priced(f"Symbol,Description,Asset Type,Qty,Price\n{OPTION},,Option,1,4\n{row}\n")
    assert (len(outcome.json), "1 cash row" in outcome.err) == (1, True)


@pytest.mark.parametrize(
    ("columns", "cells", "size"),
    [
        ("Symbol", "/GCZ6", 100),
        ("Symbol", "/MESZ26:XCME", 5),
        ("Symbol", "ZNZ6", 1000),
        ("Symbol", "CLZ6 Comdty", 1000),
        ("Symbol", "RTY=F", 50),
        ("Financial Instrument", "MNQ Dec18'26 @CME", 2),
        ("Symbol,Asset Class,Expiry", "CL 19NOV26,Futures,20261119", 1000),
        ("Symbol,Exchange", "SI,COMEX", 5000),
        ("Symbol,Mult", "ES,50", 50),
        ("Symbol,Type,Mult", "FESX,FUT,10", 10),
        ("Symbol", "/ZCZ6", 50),
    ],
)
def test_a_future_is_worth_nothing_and_has_a_delta(priced, columns, cells, size):
    others = "," * columns.count(",")
    outcome = priced(
        f"{columns},Qty,Last\n{OPTION}{others},1,4\n{cells},-3,450\n",
        "--greeks",
        "--multiplier",
        100,
    )
    assert sizes_of(outcome) == [("call", 100), ("future", -3 * size)]
    assert (outcome.json[1]["spot"], outcome.json[1]["position_value"]) == (450, 0)


def test_a_cfd_on_a_stock_is_a_stock(priced):
    outcome = priced(f"Symbol,Asset Class,Qty\n{OPTION},OPT,1\nXYZ,CFD,-40\n", "--greeks")
    assert sizes_of(outcome) == [("call", 100), ("stock", -40)]


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("Symbol,Qty\n./GCZ6 OGZ6  261124P85,2", 100),
        ("Symbol,Qty\nGC FOP (OG) Nov24'26 85 PUT,2", 100),
        ("Symbol,Qty\nSI Nov24'26 85 PUT @COMEX,2", 5000),
        ("Symbol,Qty\nZN 24NOV26 85 P,2", 1000),
        ("Symbol,Qty,Mult\nCL 24NOV26 85 P,2,1000", 1000),
        ("Symbol,Qty,Price,Value\nCL 24NOV26 85 P,2,7,14000", 1000),
        ("Instrument,Qty,Days\n/CL,,\n1/1000 DEC 26 /LOZ26 85 PUT,2,265", 1000),
        ("Futures Options\nSymbol,Type,Strike,Exp,Qty\nCL,Put,85,2026-11-24,2", 1000),
        ("Underlying,Product,Strike,Expiry,Qty\nCL,Put on futures,85,2026-11-24,2", 1000),
        ("Underlying,Type,Strike,Expiry,Qty\n/CLZ6,Put,85,2026-11-24,2", 1000),
    ],
)
def test_an_option_on_a_future_has_no_carry_and_its_own_size(priced, text, size):
    (row,) = priced(text, "--dividend", 0.01).json
    assert (row["dividend"], row["position_value"]) == (
        0.04,
        pytest.approx(2 * size * row["price"]),
    )


def test_a_root_that_is_also_a_stock_needs_evidence(priced):
    outcome = priced("Symbol,Qty\nCL 24NOV26 85 P,2\n")
    assert "options on CL were read as those on the stock" in warnings_of(outcome)
    for said, size in (("futures option", 1000), ("equity option", 100)):
        outcome = priced(f"Symbol,Qty,asset class\nCL 24NOV26 85 P,1,{said}\n", "--greeks")
        assert (sizes_of(outcome), warnings_of(outcome)) == ([("put", size)], "")
    assert warnings_of(priced("Symbol,Qty\nCL    261124P00085000,2\n")) == ""


def test_a_stock_and_a_future_of_one_name_are_two_underlyings(priced):
    text = "Symbol,Type,Qty,Last\nCL,Stock,10,91\nCLZ6,Future,1,70\nCL 24NOV26 85 P,Option,1,7\n"
    rows = priced(text, spot=91).json
    assert [(row["underlying"], row["spot"]) for row in rows] == [
        ("CL", 91),
        ("/CL", 70),
        ("CL", 91),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Qty\n./KCZ6 KOZ6 261113C85,1",
        "Symbol,Type,Qty\nFGBL,Future,1",
        "Symbol,Qty\n./ZCZ6 OZCZ6 261120C4.5,1",
        "Symbol,Qty\nXYZ2  260918C00085000,1",
        "Symbol,Qty,Currency\nXYZ 18SEP26 85 C,1,GBP",
        "Symbol,Qty\nCALL (XYZ1) XYZ CORP SEP 18 26 $85 (5 SHS),1",
        "Symbol,Qty\nC-BTC-85-180926,1",
    ],
)
def test_an_unknown_multiplier_costs_its_row_and_the_advice_works(priced, text):
    outcome = priced(text)
    assert (outcome.status, "add a column 'multiplier', or set --multiplier" in outcome.err) == (
        1,
        True,
    )
    header, row = text.split("\n")
    for mended in (
        priced(text, "--multiplier", 375, "--greeks"),
        priced(f"{header},multiplier\n{row},375", "--greeks"),
    ):
        assert sizes_of(mended)[0][1] == 375


@pytest.mark.parametrize(
    ("symbol", "size"),
    [
        ("XYZ7  260918C00085000", 10),
        ("NANOS 260918C00085000", 1),
        ("ESTX50 18SEP26 5000 C", 10),
        ("DAX 18SEP26 24000 C", 5),
        ("NKY 09/11/26 C40000 Index", 1000),
        ("NIFTY2690824500CE", 1),
        ("CALL (XYZ) XYZ CORP SEP 18 26 $85 (10 SHS)", 10),
    ],
)
def test_contracts_of_other_sizes(priced, symbol, size):
    assert priced(f"Symbol,Qty\n{symbol},1\n").json[0]["multiplier"] == size


def test_an_option_settled_in_coins_is_valued_in_dollars(priced):
    outcome = priced("instrument_name,size,currency\nETH-18SEP26-85-C,2,ETH\n")
    assert (outcome.json[0]["currency"], outcome.json[0]["input_currency"]) == ("USD", "ETH")
    assert "in dollars" in outcome.err


def test_the_files_values_are_held_against_rows_and_totals(priced):
    def doubts(rows, spot=80):
        return warnings_of(priced(f"Symbol,Qty,Price,Market Value\n{rows}\n", spot=spot))

    rows = f"{OPTION},-2,4,-800\nXYZ,100,80,8000\nCash,,,50"
    assert doubts(f"{rows}\nTotal,,,7250") == doubts(f"Total,,,7200\n{rows}") == ""
    assert "total of 15250, but its rows add up to 7250" in doubts(f"{rows}\nTotal,,,15250")
    assert "price of row 1, 4, does not fit its spot of 160" in doubts(rows, spot=160)
    assert "price of row 2, 80, does not fit its spot of 8" in doubts(rows, spot=8)


POSITIONS = f"Symbol,Quantity,Mark,Value\nXYZ,200,80,16000\n{OPTION},-2,4,-800\n"
LENT = "Symbol,Quantity,Fee,Tax,Lender,Since\nXYZ,200,1,0,A,May\n"


@pytest.mark.parametrize(
    "text",
    [
        f"Bestand\n{POSITIONS}Leihe\n{LENT}",
        f"Prior Period Positions\n{POSITIONS}Open Positions\n{POSITIONS}",
        f"BOF,U0\nBOS,SLBO,Loans\n{LENT}EOS,SLBO,1\nBOS,POST,Position\n{POSITIONS}EOS,POST,2\nEOF,9\n",
        f"BOF,U0\nBOS,POST,Position\n{POSITIONS}EOS,POST,2,15200\nEOF,9\n",
    ],
)
def test_only_sections_of_positions_are_read(priced, text):
    assert sizes_of(priced(text, "--greeks")) == [("stock", 200), ("call", -200)]


def test_a_doubtful_section_is_named_and_the_advice_works(priced):
    assert "title it 'Positions'" in warnings_of(priced(f"Positions\n{POSITIONS}Leihe\n{LENT}"))
    assert len(priced(f"Positions\n{POSITIONS}Positions\n{LENT}").json) == 3
    assert "cut off" in warnings_of(priced(f"BOF,U0\nBOS,POST,Position\n{POSITIONS}"))


def test_a_month_without_a_day_needs_the_expiry(priced):
    symbol = "XYZ 100 SEP 26 85 CALL"
    assert "add a column 'expiry'" in priced(f"Instrument,Qty\n{symbol},1\n").json[0]["message"]
    for header, cell in (("expiry", "2026-09-18"), ("Days", 198)):
        (row,) = priced(f"Instrument,Qty,{header}\n{symbol},1,{cell}\n").json
        assert row["maturity"] == pytest.approx(198 / 365)
    months = priced("Code,Exp,Qty\nXYZ260918C85,SEP 26,1\nXYZ260918C85,OCT 26,1\n").json
    assert [row["price"] is None for row in months] == [False, True]


def test_lots_under_their_dates(priced):
    text = "Symbol,Last Price $,Quantity\nABC,C12.5,30\n 01/02/2025,12.5,10\n 03/04/2025,12.5,{}\n"
    outcome = priced(text.format(20) + f"{OPTION},4,1\n")
    assert (outcome.json[0]["position_value"], warnings_of(outcome)) == (375, "")
    assert "lots of 15 in all" in warnings_of(priced(text.format(5) + f"{OPTION},4,1\n"))


def test_a_statements_last_dividend_is_no_term(priced):
    text = f"Symbol,Qty,Price,Ex-Div Date,Div $\nXYZ,200,80,2/3/2026,0.9\n{OPTION},1,4,,\n"
    assert priced(text).status == 0


def test_a_file_of_stocks_gets_advice_that_works(priced):
    text = "Symbol,Shares,Price\nABC,10,31.5\nDEF,4,50\nVMFXX,70,1\nTotal,,\n"
    assert priced(text, spot=None).refused("--type stock")
    rows = priced(text, "--type", "stock", spot=None).json
    assert [row["position_value"] for row in rows] == [315, 200]
    assert priced("Symbol,Qty\nXYZ.U6.C85,1\n").refused("'XYZ.U6.C85' are not known")
    assert priced("Symbol,Qty,type,strike,maturity\nXYZ.U6.C85,1,call,85,0.5\n").status == 0


def test_a_quantitys_header_may_count_thousands(priced):
    assert sizes_of(priced("Type,Strike,Expiry,Qty (000s)\nPut,85,1Y,2.5\n", "--greeks")) == [
        ("put", 2500)
    ]


def test_a_decimal_comma_that_only_the_files_own_prices_show(priced):
    assert priced(f"Symbol;Qty;Last\n{OPTION};1;4,25\nABC;10;31,5\n").json[1]["price"] == 31.5


def test_thinkorswims_future_stands_in_two_rows(priced):
    text = """Futures and Futures Options
Instrument,Qty,Days,Trade Price,Mark
/MES,+3,,6000,6010
"Micro E-mini S&P 500, Jun-26 (prev. /MESM6)",+1,106,6000,6010
"Micro E-mini S&P 500, Sep-26 (prev. /MESU6)",+2,198,6050,6060
"""
    outcome = priced(text, "--greeks", spot=None)
    assert sizes_of(outcome) == [("future", 5), ("future", 10)]
    assert [row["spot"] for row in outcome.json] == [6010, 6060]


def test_a_statement_of_stocks_under_their_heading(priced):
    text = """Account Type,Account,Beginning mkt Value,Ending mkt Value
Individual,Z0,3000,3250
Symbol/CUSIP,Description,Quantity,Price,Beginning Value,Ending Value,Cost Basis
Z0
Stocks
ABC,ALPHA TOTAL MARKET ETF,100.000,32.00,3000.00,3200.00,2900.00
Subtotal of Stocks,,,,,3200.00,2900.00,,,,
Z0
Core Account
QZZZQ,FDIC INSURED DEPOSIT,50.00,1.00,0,50.00,not applicable
Subtotal of Core Account,,,,,50.00,,,,,
"""
    outcome = priced(text, spot=None)
    assert ([row["position_value"] for row in outcome.json], warnings_of(outcome)) == ([3200], "")


def test_etrades_whole_download(priced):
    text = """Account Summary
Account,Net Account Value,Total Gain $,Day's Gain Unrealized $
Brokerage -0000,2100,5,1

View Summary - All Positions
Filters applied:
Symbol,Security type(s),Sort by,Sort order,
,All,Symbol,Asc,

Symbol,Last Price $,Change $,Quantity,Price Paid $,Total Gain $,Value $
SOME BANK CD 3.5% 08/24/2026,99.9,--,1000.0000,100.00,-1.0,999.0000
ABC,12.00,-0.04,50.0000,11,50,600.0000
XYZ Sep 18 '26 $85 Call,4.00,0.00,1.0000,5,-100,400.0000
VMFXX,1.00,0.00,70.0000,1.00,.0000,70.0000
CASH,,,,,,31.00,
TOTAL,,,,2000,5,2100.00,

Generated at Mar 4 2026 03:37 PM ET
"""
    outcome = priced(text)
    assert [row["price"] is None for row in outcome.json] == [True, False, False]
    assert (outcome.json[1]["position_value"], warnings_of(outcome)) == (600, "")


def test_a_share_price_that_is_the_options_own_is_no_spot(priced):
    text = f"Symbol,Shares,Share Price,Total Value\nABC,20,300,6000\n{OPTION},1,{{}},400\n"
    assert [row["spot"] for row in priced(text.format(4)).json] == [300, 80]
    assert [row["spot"] for row in priced(text.format(82)).json] == [300, 82]
