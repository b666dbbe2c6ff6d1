"""The symbols of listed options, and the names of underlyings."""

import datetime as dt
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic import PRICES, assert_recovers, chain

import heston_rb as hr
from heston_rb.files.symbols import parse_symbol
from heston_rb.finance.underlyings import underlying_key

# How each writes a contract, and the multiplier that this implies.
FORMS = {
    "occ": ("{root:<6}{day:%y%m%d}{c}{thousandths:08}", 100),
    "polygon": ("O:{root}{day:%y%m%d}{c}{thousandths:08}", 100),
    "fidelity": (" -{root}{day:%y%m%d}{c}{strike:g}", 100),
    "fidelity's description": ("{root} {day:%b %d %Y} ${strike:,g} {right}", 100),
    "thinkorswim and tastytrade": (".{root}{day:%y%m%d}{c}{strike:g}", 100),
    "thinkorswim's description": (
        "{root} 100 (Weeklys) {day.day} {day:%b %y} {strike:g} {right}",
        100,
    ),
    "td ameritrade": ("{root}_{day:%m%d%y}{c}{strike:g}", 100),
    "schwab": ("{root} {day:%m/%d/%Y} {strike:.2f} {c}", 100),
    "interactive brokers": ("{root} {day:%d%b%y} {strike:g} {c}", 100),
    "trader workstation": ("{root} {day:%b%d'%y} {strike:g} {right}", 100),
    "barchart": ("{root}|{day:%Y%m%d}|{strike:.2f}{c}", 100),
    "bloomberg": ("{root} US {day:%m/%d/%y} {c}{strike:g} Equity", 100),
    "deribit": ("{root}-{day.day}{day:%b%y}-{strike:g}-{c}", 1),
    "bybit": ("{root}-{day.day}{day:%b%y}-{strike:g}-{c}-USDT", 1),
    "binance": ("{root}-{day:%y%m%d}-{strike:g}-{c}", 1),
    "okx": ("{root}-USD-{day:%y%m%d}-{strike:g}-{c}", 0.1),
    "delta exchange": ("{c}-{root}-{strike:g}-{day:%d%m%y}", math.nan),
}


def written(form, day, right, strike, root="ETH"):
    parts = {"c": right[0].upper(), "thousandths": round(1000 * strike)}
    return FORMS[form][0].format(root=root, day=day, right=right, strike=strike, **parts)


@pytest.mark.parametrize("form", FORMS)
@given(
    st.dates(dt.date(2005, 1, 1), dt.date(2060, 1, 1)),
    st.sampled_from(["call", "put"]),
    st.integers(1, 19_999).map(lambda halves: halves / 2),
)
def test_every_form_gives_its_terms(form, day, right, strike):
    symbol = parse_symbol(written(form, day, right, strike))
    assert symbol[:4] == ("ETH", day, right, strike)
    assert symbol.multiplier == pytest.approx(FORMS[form][1], nan_ok=True)


@pytest.mark.parametrize("form", FORMS)
def test_a_chain_needs_only_its_symbols(form):
    quotes = chain()
    names = [written(form, row.expiry, row.type, row.strike) for row in quotes.itertuples()]
    fit = hr.calibrate(quotes[["date", "spot", "rate", "bid", "ask"]].assign(Ticker=names))
    assert_recovers(fit)
    assert fit.underlying == "ETH"


@pytest.mark.parametrize(
    "text", ["XYZ", "XYZ CORP", "XYZ260231C00080000", "XYZ 19JUN26 80 C KO 120", "912797LB1", 80.0]
)
def test_other_text_is_no_symbol(text):
    assert parse_symbol(text) is None


@pytest.mark.parametrize(
    "text", ["XYZ1  260619C00080000", "XYZ GY 06/19/26 C80 Equity", "SX5E 06/19/26 C5000 Index"]
)
def test_adjusted_and_foreign_contracts_imply_no_multiplier(text):
    assert math.isnan(parse_symbol(text).multiplier)


def test_deribits_decimal_strike():
    assert parse_symbol("XRP_USDC-19JUN26-1d25-P").strike == 1.25


def test_spellings_of_one_underlying():
    for same in (["SPX", "^spx", "$SPX.X", "SPXW", "SPX Index"], ["BRK.B", "BRK/B US Equity"]):
        assert len(set(map(underlying_key, same))) == 1
    assert len(set(map(underlying_key, ["ES", "/ES", "SAN SM Equity", "SAN FP Equity"]))) == 4


@pytest.mark.parametrize("header", ["ticker", "underlying", "root"])
@pytest.mark.parametrize(
    "code",
    [
        lambda row: f"K{row.Index * 37}W",
        lambda row: 50_000 + row.Index,
        lambda row: f"GC{row.expiry:%b%y}",
        lambda row: f"XYZ {row.type}",
    ],
    ids=["contracts", "numbers", "futures", "rights"],
)
def test_codes_of_contracts_and_series_are_no_underlyings(header, code):
    quotes = chain()[PRICES]
    assert_recovers(hr.calibrate(quotes.assign(**{header: list(map(code, quotes.itertuples()))})))
