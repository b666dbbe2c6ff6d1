"""Chains with stale prices, odd stamps and the layouts of NSE and ORATS. All are synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
from synthetic import DAY, PRICES, assert_recovers, chain, said

import heston_rb as hr

DAYS = (37, 72, 107, 198, 380)


def with_stale(days, spot, columns=PRICES):
    """The expiries of these days were quoted when the spot was another."""
    quotes = chain(days=DAYS)
    stale = chain(spot=spot, days=days).assign(spot=80.0)
    return pd.concat([quotes[~quotes.days.isin(days)], stale])[columns]


@pytest.mark.parametrize(("days", "spot"), [(380, 88.0), (107, 77.0), (37, 76.0), (380, 66.0)])
@pytest.mark.parametrize("lacking", [[], ["spot", "rate"]])
def test_a_stray_forward_is_named_and_dropped(days, spot, lacking):
    fit = hr.calibrate(with_stale((days,), spot).drop(columns=lacking))
    assert_recovers(fit)
    assert f"the expiry of {days} days was dropped" in said(fit)
    assert (fit.quotes_dropped["stray_forward"], fit.market.spot) == (14, pytest.approx(80))


def test_a_stated_forward_keeps_its_expiry():
    quotes = with_stale((380,), 88.0, [*PRICES, "days"])
    quotes["forward"] = np.where(quotes.days == 380, 88 * np.exp(0.04 * 380 / 365), np.nan)
    assert len(hr.calibrate(quotes).expiries) == len(DAYS)


@pytest.mark.parametrize("first", range(1, len(DAYS)))
def test_a_large_dividend_is_no_stray(first):
    assert len(hr.calibrate(with_stale(DAYS[first:], 73.0)).expiries) == len(DAYS)


def test_seasonal_forwards_are_no_strays():
    spots = (80.0, 88.0, 92.0, 78.0, 84.0)
    quotes = pd.concat(chain(spot, days=(days,)) for spot, days in zip(spots, DAYS, strict=True))
    assert len(hr.calibrate(quotes[PRICES].assign(spot=80.0)).expiries) == len(DAYS)


def test_a_stray_rate_is_named_and_mended():
    quotes = chain(days=DAYS)
    # A tilt across the strikes is what a discount factor is read from.
    tilt = 0.015 * (quotes.strike - 80) * ((quotes.days == 198) & (quotes.type == "call"))
    quotes = quotes.assign(bid=quotes.bid + tilt, ask=quotes.ask + tilt)[PRICES].drop(
        columns="rate"
    )
    fit = hr.calibrate(quotes)
    assert "at 198 days, which the other expiries contradict" in said(fit)
    assert fit.market.rate_curve.rates == pytest.approx([0.04] * len(DAYS), abs=1e-4)


def test_a_steep_curve_has_no_stray():
    rates = (0.005, 0.009, 0.013, 0.021, 0.03)
    quotes = pd.concat(
        chain(rate=rate, days=(days,)) for rate, days in zip(rates, DAYS, strict=True)
    )
    fit = hr.calibrate(quotes[PRICES].drop(columns="rate"))
    assert fit.market.rate_curve.rates == pytest.approx(rates, abs=1e-4)


@pytest.mark.parametrize("header", ["SETTLE_PR", "Sett. Price", "SttlmPric", "Daily Settlement"])
def test_a_settlement_comes_before_a_close(header):
    quotes = chain()
    prices = {"Close": 1.3 * quotes.mid, header: quotes.mid}
    assert_recovers(hr.calibrate(quotes[PRICES[:-2]].assign(**prices)))


@pytest.mark.parametrize(
    ("stamp", "day"),
    [
        ("2026-03-05 01:10:00", 4),
        ("2026-03-05T12:30:00", 5),
        ("2026-03-05 00:00:00", 5),
        ("2026-03-05 1:10 PM", 5),
        ("2026-03-05 12:10 AM", 4),
    ],
)
def test_a_stamp_in_the_night_yields_to_the_last_trades(stamp, day):
    quotes = chain()[PRICES].assign(date=stamp, last_trade_time="2026-03-04 15:59:00")
    assert hr.calibrate(quotes).market.date.day == day
    assert hr.calibrate(quotes, date="2026-03-05").market.date.day == 5


def test_nses_bhavcopy_since_2024():
    q = chain()
    columns = {"TradDt": DAY, "TckrSymb": "XYZ", "XpryDt": q.expiry, "StrkPric": q.strike}
    columns |= {"OptnTp": q.type.map({"call": "CE", "put": "PE"}), "ClsPric": 1.3 * q.mid}
    fit = hr.calibrate(pd.DataFrame({**columns, "UndrlygPric": 80, "SttlmPric": q.mid}))
    assert_recovers(fit)
    assert (fit.underlying, fit.market.spot) == ("XYZ", 80)


@pytest.mark.parametrize("names", [("bidprice", "askPrice"), ("buyPrice1", "sellPrice1")])
def test_nses_json(tmp_path, names):
    strikes = {}
    for row in chain().itertuples():
        common = {"strikePrice": row.strike, "expiryDate": f"{row.expiry:%d-%b-%Y}"}
        side = {
            **common,
            **dict(zip(names, (row.bid, row.ask), strict=True)),
            "underlyingValue": 80,
        }
        strikes.setdefault((row.strike, row.expiry), common)[f"{row.type[0].upper()}E"] = side
    data = list(strikes.values())
    records = {"expiryDates": ["10-Apr-2026"], "data": data, "timestamp": "04-Mar-2026 15:30:00"}
    document = {"records": records, "filtered": {"data": data[:7], "CE": {"totOI": 1}}}
    (tmp_path / "chain.json").write_text(json.dumps(document))
    assert_recovers(hr.calibrate(tmp_path / "chain.json"))


def side_by_side():
    quotes = chain()
    return [quotes[quotes.type == side].reset_index(drop=True) for side in ("call", "put")]


def test_orats():
    calls, puts = side_by_side()
    columns = {"ticker": "XYZ", "stkPx": 80, "expirDate": [f"{d:%m/%d/%Y}" for d in calls.expiry]}
    columns |= {"strike": calls.strike, "cBidPx": calls.bid, "cAskPx": calls.ask}
    columns |= {"pBidPx": puts.bid, "pAskPx": puts.ask, "iRate": 0.04, "trade_date": "3/4/2026"}
    fit = hr.calibrate(pd.DataFrame(columns))
    assert_recovers(fit)
    assert (fit.market.spot, fit.warnings) == (80, [])


def test_symbols_tell_the_sides_apart():
    halves = []
    for side in reversed(side_by_side()):
        names = [f"XYZ{r.expiry:%y%m%d}{r.type[0].upper()}{r.strike:g}" for r in side.itertuples()]
        halves.append(side[["bid", "ask"]].assign(Symbol=names))
    assert_recovers(hr.calibrate(pd.concat(halves, axis=1), date=DAY, spot=80, rate=0.04))


def test_vix_options_are_fitted_on_their_futures():
    futures = {16: 18.0, 44: 19.5, 72: 20.0, 107: 20.4}
    quotes = pd.concat(chain(f, dividend=0.04, days=(days,)) for days, f in futures.items())
    fit = hr.calibrate(quotes[PRICES].assign(spot=14.0), underlying="^VIX")
    assert_recovers(fit)
    assert [expiry["forward"] for expiry in fit.expiries] == pytest.approx(list(futures.values()))
    assert "follow futures" in said(fit)


def test_a_message_lists_every_column():
    frame = pd.DataFrame(
        {f"Unbekannte Spalte {letter}": [1.0] for letter in "ABCDEFGHIJKLMNOPQRST"}
    )
    with pytest.raises(hr.InputError, match=r"Spalte A, .* Spalte T"):
        hr.calibrate(frame)
