"""Chains whose headers mislead. What is read is held against their prices. All are synthetic."""

import datetime as dt
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from synthetic import DAY, PRICES, TRUE, assert_recovers, chain, said

import heston_rb as hr

CHAIN = chain()
FORWARDS = CHAIN.spot * np.exp(CHAIN.rate * CHAIN.days / 365)
OUTSIDE = (CHAIN.type == "call") == (CHAIN.strike > FORWARDS)


@pytest.fixture
def fitted(tmp_path):
    def fit(text, **options):
        (tmp_path / "quotes.txt").write_text(text)
        return hr.calibrate(tmp_path / "quotes.txt", **options)

    return fit


def test_an_underlying_price_for_each_expiry_is_the_forward():
    quotes = CHAIN[["days", "strike", "iv", "rate"]].assign(underlying_price=FORWARDS)
    fit = hr.calibrate(quotes)
    assert_recovers(fit)
    assert [e["forward"] for e in fit.expiries] == pytest.approx(FORWARDS.unique())


def test_a_spot_that_moves_during_the_download_stays_a_spot():
    moves = CHAIN.days.map({37: 0.0, 107: 0.15, 198: -0.1, 380: 0.05})
    fit = hr.calibrate(CHAIN[["days", "strike", "iv", "rate"]].assign(underlying_price=80 + moves))
    assert fit.expiries[-1]["forward"] == pytest.approx(FORWARDS.max(), rel=1e-3)


def test_bybit_on_a_sunday(fitted):
    sunday = dt.datetime(2026, 3, 8, 8, tzinfo=dt.UTC)
    quotes = [
        {
            "symbol": f"SOL-{sunday + dt.timedelta(row.days):%d%b%y}-"
            f"{row.strike:g}-{row.type[0]}-USDT",
            "bid1Price": str(row.bid),
            "ask1Price": str(row.ask),
            "markIv": "0.9",
            "indexPrice": "80",
            "underlyingPrice": str(forward),
        }
        for row, forward in zip(CHAIN.itertuples(), FORWARDS, strict=True)
    ]
    fit = fitted(json.dumps({"result": {"list": quotes}, "time": 1000 * int(sunday.timestamp())}))
    assert_recovers(fit)
    assert (fit.underlying, fit.market.spot, fit.market.date) == ("SOL", 80, sunday.date())


def test_schwabs_chain(fitted):
    maps = {"callExpDateMap": {}, "putExpDateMap": {}}
    for row in chain(rate=0.002).itertuples():
        contract = {
            "putCall": row.type.upper(),
            "symbol": f"XYZ_{row.expiry:%m%d%y}{row.type[0].upper()}{row.strike:g}",
            "bid": row.bid,
            "ask": row.ask,
            "volatility": 100 * row.iv,
            "strikePrice": row.strike,
            "daysToExpiration": row.days,
            "multiplier": 100,
        }
        maps[f"{row.type}ExpDateMap"].setdefault(f"{row.expiry}:{row.days}", {})[row.strike] = [
            contract
        ]
    fit = fitted(json.dumps({"symbol": "XYZ", "underlyingPrice": 80, "interestRate": 0.2, **maps}))
    assert_recovers(fit)
    assert (fit.underlying, fit.market.rate_curve.rates[0]) == ("XYZ", pytest.approx(0.002))


def side_by_side(expiry, cells):
    rows = CHAIN[CHAIN.expiry == expiry]
    pairs = zip(rows[::2].itertuples(), rows[1::2].itertuples(), strict=True)
    return "".join(cells.format(c=call, p=put) + "\n" for call, put in pairs)


@pytest.mark.parametrize("column", [("Exp,", "{c.expiry:%d %b %y},"), ("", "")])
def test_thinkorswims_sections(fitted, column):
    text = "Stock quote and option quote for XYZ on 3/4/26 16:05:00\n\n"
    text += "UNDERLYING\nLAST,BID,ASK\n80,79,81\n"
    for expiry in CHAIN.expiry.unique():
        text += f"\n{expiry:%d %b %y}  ({(expiry - DAY).days})  100\n"
        text += f",,BID,ASK,{column[0]}Strike,BID,ASK\n"
        text += side_by_side(
            expiry, ",,{c.bid},{c.ask}," + column[1] + "{c.strike},{p.bid},{p.ask}"
        )
    assert_recovers(fit := fitted(text))
    assert (fit.underlying, fit.market.spot, fit.market.date) == ("XYZ", 80, DAY)
    assert "unreadable" not in fit.quotes_dropped


def test_barcharts_footer_gives_the_date(fitted):
    quotes = CHAIN[["expiry", "strike", "type", "bid", "ask"]].to_csv(index=False)
    assert_recovers(fitted(quotes + '"Downloaded from Barchart.com as of 03-04-2026 04:10pm CST"'))


def test_a_header_one_cell_short(fitted):
    cells = ",{c.expiry},{c.bid},{c.ask},{c.strike},{p.bid},{p.ask}"
    rows = "".join(side_by_side(expiry, cells) for expiry in CHAIN.expiry.unique())
    fit = fitted("Expiry,Bid,Ask,Strike,Bid,Ask\n" + rows, date=DAY)
    assert_recovers(fit)
    assert "one cell short" in said(fit)


def test_nul_bytes_pad_cells_or_are_damage(fitted):
    text = CHAIN[PRICES].to_csv(index=False)
    assert_recovers(fitted(text.replace("put", "put\0\0\0").replace("call", "call\0\0")))
    with pytest.raises(hr.InputError, match="NUL bytes within line 2"):
        fitted(text.replace("call", "c\0\0l"))


@pytest.mark.parametrize(
    "header", ["Underlying Closing Price", "eod_index_level", "stockPriceLast"]
)
def test_the_spot_under_other_headers(header):
    assert hr.calibrate(CHAIN[PRICES].rename(columns={"spot": header})).warnings == []


@pytest.mark.parametrize("header", ["asof", "AsOfDate"])
def test_the_date_under_headers_of_the_first_release(header):
    assert_recovers(hr.calibrate(CHAIN[PRICES].rename(columns={"date": header})))


def test_a_sheet_for_each_tenor_with_a_row_for_each_day(tmp_path):
    days = pd.Index(pd.bdate_range(DAY, periods=4), name="Date")
    with pd.ExcelWriter(tmp_path / "history.xlsx") as book:
        for count, smile in CHAIN[::2].groupby("days"):
            vols = np.outer([1, 1.1, 1.2, 1.3], smile.iv)
            frame = pd.DataFrame(vols, days, smile.strike.tolist())
            frame.to_excel(book, sheet_name=f"Vols {count}D", startcol=1)
    market = {"spot": 80, "rate": 0.04, "date": DAY}
    assert_recovers(hr.calibrate(tmp_path / "history.xlsx", **market))
    with pytest.raises(hr.InputError, match="rows are quote dates"):
        hr.calibrate(frame, **market)


def widened(quotes, rows):
    """Calls whose mid is far too low, though their spread holds the price."""
    return quotes.assign(
        bid=quotes.bid.mask(rows, quotes.bid - 0.6 * quotes.mid),
        ask=quotes.ask.mask(rows, quotes.ask + 0.05 * quotes.mid),
    )


def test_tight_pairs_outweigh_more_wide_ones():
    wide = (CHAIN.type == "call") & (CHAIN.strike <= 80)
    fit = hr.calibrate(widened(CHAIN, wide)[PRICES])
    assert [e["forward"] for e in fit.expiries] == pytest.approx(FORWARDS.unique(), rel=1e-5)


@pytest.mark.parametrize("stated", [{}, {"forward": FORWARDS}], ids=["others", "stated"])
def test_a_lone_wide_pair_gives_way(stated):
    lone = (CHAIN.days == 107) & (CHAIN.type == "call") & (CHAIN.strike == 68)
    quotes = widened(CHAIN, lone)[PRICES].assign(**stated)[(CHAIN.days != 107) | OUTSIDE | lone]
    assert hr.calibrate(quotes).expiries[1]["forward"] == pytest.approx(
        FORWARDS.unique()[1], rel=1e-5
    )


def test_a_stated_forward_is_checked_by_parity():
    fit = hr.calibrate(CHAIN[PRICES].drop(columns="spot").assign(Fwd=1.02 * FORWARDS))
    assert_recovers(fit)
    assert "but 'Fwd' has" in said(fit)


def test_a_forward_column_that_the_prices_contradict_is_ignored():
    quotes = CHAIN[PRICES].assign(Fwd=FORWARDS * np.exp(-0.3 * CHAIN.days / 365))[OUTSIDE]
    assert_recovers(fit := hr.calibrate(quotes))
    assert "'Fwd' contradicts the prices" in said(fit)


@pytest.mark.parametrize("evidence", ["pairs", "halves", "vols"])
@pytest.mark.parametrize(
    ("rate", "dividend", "written"),
    [
        (0.003, 0.0, (0.3, 0)),
        (0.045, 0.012, (0.045, 1.2)),
        (0.05, 0.002, (5, 0.2)),
        (0.4, 0.0, (0.4, 0)),
    ],
)
def test_the_prices_settle_the_unit_of_a_rate(evidence, rate, dividend, written):
    quotes = chain(rate=rate, dividend=dividend)
    outside = (quotes.type == "call") == (quotes.strike > 80)
    rows = {"pairs": quotes, "halves": quotes[outside], "vols": quotes[quotes.type == "call"]}[
        evidence
    ]
    columns = [*PRICES, *["iv"] * (evidence == "vols")]
    fit = hr.calibrate(rows[columns].assign(rate=written[0], dividend=written[1]))
    assert fit.market.rate_curve.rates[0] == pytest.approx(rate)
    assert_recovers(fit)


@pytest.mark.parametrize("rows", [CHAIN.index, OUTSIDE], ids=["pairs", "halves"])
def test_an_unstated_yield_does_not_pass_for_a_rate_in_percent(rows):
    fit = hr.calibrate(chain(dividend=0.04)[PRICES].loc[rows])
    assert fit.market.rate_curve.rates[0] == 0.04


def test_a_wrong_yield_does_not_either_where_parity_gives_the_discount():
    fit = hr.calibrate(chain(dividend=0.04)[PRICES].assign(dividend=0))
    assert fit.market.rate_curve.rates[0] == 0.04


def test_a_small_rate_in_percent_shows_in_the_discount():
    fit = hr.calibrate(chain(rate=0.0007)[PRICES].assign(rate=0.07))
    assert fit.market.rate_curve.rates[0] == pytest.approx(0.0007)


def test_a_high_rate_that_nothing_confirms_is_named():
    assert "so as 20%" in said(
        hr.calibrate(chain(rate=0.2)[["days", "strike", "iv", "spot", "rate"]])
    )


def test_a_vendors_raw_vols_are_filtered_and_a_surface_is_not():
    junk = pd.DataFrame({"days": [37, 37, 107], "strike": [40, 50, 40], "iv": [1.9, 1.1, 0.9]})
    quotes = pd.concat([CHAIN[::2][["days", "strike", "iv"]], junk])
    raw, surface = (hr.calibrate(q, spot=80, rate=0.04) for q in (quotes.assign(last=1), quotes))
    assert_recovers(raw)
    assert (raw.quotes_dropped, surface.quotes_dropped) == ({"deep_in_the_money": 3}, {})
    assert "far from the quotes" in said(surface)


def test_settlements_beside_vols_give_the_forwards_and_stale_trades_do_not():
    quotes = chain(dividend=0.03)[["days", "strike", "type", "iv", "spot", "rate", "mid"]]
    assert_recovers(hr.calibrate(quotes.rename(columns={"mid": "settlement"})))
    stale = quotes.mid * np.random.default_rng(0).uniform(0.8, 1.2, len(quotes))
    assert "yield of 0 was assumed" in said(hr.calibrate(quotes.assign(mid=stale)))


def test_two_underlyings_without_names():
    quotes = pd.concat([CHAIN, chain(200.0)])[PRICES].drop(columns="spot")
    with pytest.raises(hr.InputError, match="holds two underlyings"):
        hr.calibrate(quotes)
    for spot in (80, 200):
        assert_recovers(fit := hr.calibrate(quotes, spot=spot))
        assert fit.quotes_dropped["other_underlying"] == len(CHAIN)


def test_wide_spreads_in_the_money_are_no_second_underlying():
    quotes = CHAIN[PRICES].copy()
    quotes.loc[(quotes.type == "call") & (quotes.strike < 80), "ask"] += 40
    assert_recovers(hr.calibrate(quotes))


VOLS = CHAIN[::2][["days", "strike", "iv", "spot", "rate"]]


@pytest.mark.parametrize(
    ("quotes", "options", "cause"),
    [
        (VOLS.assign(iv=VOLS.iv.mask(VOLS.index == 20, 0.7)), {}, "1 stray quote"),
        (CHAIN[PRICES][OUTSIDE], {"dividend": 0.1}, "puts and calls do not meet"),
        (CHAIN[PRICES], {"fixed": {"v0": 0.3, "kappa": 0.5}}, "limits on the parameters"),
        (pd.concat([VOLS, VOLS.assign(strike=VOLS.strike / 2.5)]), {}, "two underlyings"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_far_fit_names_its_likeliest_cause(quotes, options, cause):
    (warning,) = [w for w in hr.calibrate(quotes, **options).warnings if "far from the quotes" in w]
    assert cause in warning


def test_dropped_expiries_are_named_with_flags_that_keep_them():
    quotes = chain(days=(8, 60, 200, 1200), parameters=replace(TRUE, v0=0.3))[PRICES]
    warnings = said(hr.calibrate(quotes))
    assert "8 days was dropped: --min-maturity 0 " in warnings
    assert "1200 days was dropped: --max-maturity 3.3 " in warnings
    assert len(hr.calibrate(quotes, min_maturity=0, max_maturity=3.3).expiries) == 4
    assert "dropped" not in said(hr.calibrate(quotes, min_maturity=0.1, max_maturity=2))
