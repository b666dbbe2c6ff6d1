"""Closing prices as vendors write them, and the value at risk that they give. All are synthetic."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from helpers import EQUITY, EXAMPLES, flags
from scipy.stats import binom

import heston_rb as hr
from heston_rb.finance.scenarios import shocks_of

DAYS = ["2025-03-13", "2025-03-14", "2025-03-17"]
MOVES = [0.02, 99.96 / 102 - 1]
YFINANCE = "Date,,,,\n2025-03-13,{0}\n2025-03-14,{1}\n2025-03-17,{2}\n"
VENDORS = {
    "AAA.csv": "Date,Open,High,Low,Close,Adj Close,Volume\n2025-03-13,1,1,1,101,100,5\n"
    "2025-03-14,1,1,1,103,102,5\n2025-03-17,1,1,1,99.96,99.96,5\n",
    "aaa_us_d.csv": "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen\n2025-03-13,1,1,1,100,5\n"
    "2025-03-14,1,1,1,102,5\n2025-03-17,1,1,1,99.96,5\n",
    "bulk.txt": "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>\n"
    "AAA.US,D,20250313,000000,1,100,5\n"
    "AAA.US,D,20250314,000000,1,102,5\nAAA.US,D,20250317,000000,1,99.96,5\n",
    "fredgraph.csv": "observation_date,AAA\n2025-03-12,.\n2025-03-13,100\n2025-03-14,102\n"
    "2025-03-17,99.96\n2025-03-18,\n",
    "units.csv": "Date,AAA\n-,USD\n2025-03-13,100\n2025-03-14,102\n2025-03-17,99.96\n",
    "download.csv": "Price,Close,Close,Low,Low\nTicker,AAA,BBB,AAA,BBB\n"
    + YFINANCE.format("100,5,1,1", "102,6,1,1", "99.96,5,1,1"),
    "by_ticker.csv": "Ticker,BBB,BBB,AAA,AAA\nPrice,Open,Close,Open,Close\n"
    + YFINANCE.format("1,5,1,100", "1,6,1,102", "1,5,1,99.96"),
    "AAA (1).csv": "Date,Close/Last,Volume\n03/17/2025,$99.96,5\n"
    "03/14/2025,$102.00,5\n03/13/2025,$100,5\n",
    "long.csv": "symbol;date;close\nAAA;13.03.2025;100,0\nBBB;13.03.2025;7,5\n"
    "AAA;14.03.2025;102,0\nAAA;17.03.2025;99,96\n",
    "AAA_history.csv": "Date,Close,Dividends,Stock Splits\n2025-03-13 00:00:00-04:00,100,0,0\n"
    "2025-03-14 00:00:00-04:00,102,0,0\n2025-03-17 00:00:00-04:00,99.96,0,0\n",
}


@pytest.fixture
def write(tmp_path):
    def to_file(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return to_file


def frame(**series):
    count = len(next(iter(series.values())))
    return pd.DataFrame(series, index=pd.bdate_range("2024-01-01", periods=count, name="Date"))


@pytest.mark.parametrize("name", VENDORS)
def test_each_vendors_file_gives_the_same_moves(write, name):
    scenarios = hr.read_history(write(name, VENDORS[name]), underlyings=["AAA"])
    shocks = shocks_of(scenarios, "AAA")
    assert scenarios.names == DAYS[1:]
    assert (shocks.spot, shocks.days.tolist()) == (pytest.approx(MOVES), [1, 1])


def test_a_frame_with_two_rows_of_headers():
    closes = frame(a=[1, 1, 1], b=[100, 102, 99.96])
    closes.columns = pd.MultiIndex.from_tuples([("Open", "AAA"), ("Close", "AAA")])
    assert shocks_of(hr.read_history(closes), "AAA").spot == pytest.approx(MOVES)


def test_tickers_that_are_also_words_of_a_quote():
    scenarios = hr.read_history(frame(LOW=[10, 11], OPEN=[10, 9]))
    assert [shocks_of(scenarios, key).spot[0] for key in ("LOW", "OPEN")] == pytest.approx(
        [0.1, -0.1]
    )


def test_several_files_are_aligned_and_their_gaps_named(write):
    index = write(
        "SP500.csv", "DATE,SP500\n2025-03-13,100\n2025-03-14,101\n2025-03-17,99\n2025-03-18,99\n"
    )
    vix = write(
        "VIXCLS.csv", "DATE,VIXCLS\n2025-03-13,20\n2025-03-14,.\n2025-03-17,25\n2025-03-18,20\n"
    )
    with pytest.warns(UserWarning, match="VIXCLS has no price above 0 on 1 day.*2025-03-14"):
        scenarios = hr.read_history([index, vix], underlyings=["SPXW"])
    shocks = shocks_of(scenarios, "SPX")
    assert scenarios.names == ["2025-03-17", "2025-03-18"]
    assert (shocks.spot, shocks.vol_factor) == (
        pytest.approx([-0.01, 0]),
        pytest.approx([1.25, 0.8]),
    )


def test_the_note_names_each_file_once(cli, tmp_path):
    closes, book = EXAMPLES / "closes.csv", tmp_path / "book.csv"
    book.write_text("underlying,type,spot,quantity\nAAA,stock,50,1\nBBB,stock,80,1\n")
    notes = cli("risk", book, "--history", closes).err
    assert f"the closes are those of {closes}: 'AAA', 'BBB'" in notes


def test_each_underlying_takes_its_own_vol_index_or_the_stated_one():
    closes = frame(QQQ=[1, 1], AAA=[1, 1], BBB=[1, 1], VIX=[10, 11], VXN=[10, 12], mine=[10, 13])
    scenarios = hr.read_history(closes, vol_index={"BBB": "mine"})
    factors = [shocks_of(scenarios, key).vol_factor[0] for key in ("AAA", "QQQ", "BBB")]
    assert factors == pytest.approx([1.1, 1.2, 1.3])


def test_window_and_horizon():
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, 40).cumsum())
    shocks = shocks_of(hr.read_history(frame(AAA=prices), window=7, horizon=10), "AAA")
    assert shocks.spot == pytest.approx((prices[10:] / prices[:-10] - 1)[-7:])
    assert set(shocks.days) == {14}


def test_a_split_is_named_and_left_out_of_every_move_across_it():
    closes = frame(AAA=[400, 404, 408, 101, 102, 103])
    with pytest.warns(UserWarning, match="likely splits: AAA -75% on 2024-01-04"):
        assert hr.read_history(closes, horizon=2).names == ["2024-01-03", "2024-01-08"]
    with pytest.warns(UserWarning, match="kept, but check.*-75%"):
        assert len(hr.read_history(closes, keep_splits=True)) == 5


def test_a_hole_and_a_wild_day_cost_only_their_moves():
    closes = frame(AAA=[100.0] * 30, VIX=[20.0] * 27 + [2000, 20, 20]).drop(
        frame(a=[0] * 20).index[5:]
    )
    with pytest.warns(UserWarning) as said:
        assert len(hr.read_history(closes)) == 11
    assert "2024-01-05 to 2024-01-29" in str(said[0].message)
    assert "tenfold: 2024-02-07, 2024-02-08" in str(said[1].message)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "Date,AAA\n2025-03-13,0.01\n2025-03-14,-0.02\n2025-03-17,0.01\n",
            "--scenarios takes moves",
        ),
        ("Date,BBB\n2025-03-13,100\n2025-03-14,101\n", "no prices of AAA, only of BBB"),
        ("Date,AAA\n2025-03-13,100\n2025-03-13,101\n", "two prices for 2025-03-13"),
        ("Date,AAA\n2025-03-13,100\n2025-03-14,1o1\n", "'1o1' is no price"),
        ("Date,AAA\n2025-03-13,100\nyesterday,101\n", "'yesterday' is no date"),
        ("Date,AAA\n01/02/2025,100\n01/03/2025,101\n", "--date-order"),
        ("Date,AAA\n2025-01-31,100\n2025-02-28,101\n2025-03-31,99\n", "needs daily ones"),
        ("Date,AAA\n2025-03-13,100\n", "a horizon of 1 needs 2"),
        ("2025-03-13,100\n2025-03-14,101\n", "no header row"),
        ("AAA\n100\n101\n", "no dates"),
    ],
)
def test_what_is_no_history_is_refused(write, text, words):
    with pytest.raises(hr.InputError, match=words):
        hr.read_history(write("closes.csv", text), underlyings=["AAA"])


def test_a_file_without_a_name_serves_the_only_underlying_or_is_lent(write):
    text = "Date,Close\n2025-03-13,100\n2025-03-14,102\n"
    with pytest.warns(UserWarning, match="was taken for AAA"):
        assert (
            shocks_of(hr.read_history(write("prices.csv", text), underlyings="AAA"), "AAA").spot > 0
        )
    with pytest.raises(hr.InputError, match="NAME=FILE"):
        hr.read_history(other := write("BBB.csv", text), underlyings="AAA")
    assert len(hr.read_history(f"AAA={other}", underlyings="AAA")) == 1


@pytest.mark.parametrize("horizon", [1, 5])
def test_the_commands_value_at_risk_and_backtest(cli, tmp_path, horizon):
    prices = 100 * np.exp(0.01 * np.random.default_rng(3).standard_t(3, 701).cumsum())
    frame(AAA=prices).to_csv(tmp_path / "closes.csv")
    stock = flags(
        type="stock", spot=50, underlying="AAA", window=100, horizon=horizon, format="json"
    )
    report = cli("risk", "--history", tmp_path / "closes.csv", "--var-level", 0.95, *stock).json
    losses = -50 * (prices[horizon:] / prices[:-horizon] - 1)
    assert report["summary"][0]["loss"] == pytest.approx(np.sort(losses[-100:])[-5])

    days = [day for day in range(len(losses))[::-horizon] if day - horizon + 1 >= 100]
    limits = [np.sort(losses[day - horizon - 99 : day - horizon + 1])[-5] for day in days]
    exceeded, (tested,) = int((losses[days] > limits).sum()), report["backtest"]
    assert (tested["tested"], tested["exceeded"]) == (len(days), exceeded)
    assert tested["p_value"] == pytest.approx(binom.sf(exceeded - 1, len(days), 0.05))
    last = dt.date.fromisoformat(report["scenarios"][-1]["scenario"])
    assert f"to {last}" in report["conventions"]["scenarios"]


@pytest.mark.parametrize("smile", ["model", "sticky-strike"])
def test_one_scenario_that_takes_the_vol_below_zero_does_not_end_the_run(smile):
    put = hr.Book(type="put", spot=100, strike=105, maturity=0.5, rate=0)
    shifts = np.append(np.linspace(-0.02, 0.02, 99), -0.3)
    with pytest.warns(UserWarning, match="held"):
        risk = put.revalue(EQUITY, scenarios=hr.Scenarios(vol=shifts), smile=smile)
    # Under the model the vol-of-vol has nothing left to act on either.
    assert risk.pnl[-1, 0] == pytest.approx(5 - put.price(EQUITY, engine="fourier").price, abs=1e-3)
