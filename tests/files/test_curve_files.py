"""Files of rates, and of levels that are given as shocks. All figures are synthetic."""

import datetime as dt
import math

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from helpers import EQUITY, flags
from synthetic import PRICES, chain

import heston_rb as hr

TREASURY = """Date,"1 Mo","1.5 Month","3 Mo","6 Mo","1 Yr","2 Yr","5 Yr","10 Yr"
03/04/2026,2.00,,2.40,3.00,3.60,4.50,5.70,6.20
03/03/2026,9.00,9.00,9.00,9.00,9.00,9.00,9.00,9.00
"""


@pytest.fixture
def rates(tmp_path):
    def read(text, times=(1.0,), **terms):
        (tmp_path / "curve.csv").write_text(text)
        frame = pd.DataFrame({"type": "call", "spot": 100, "strike": 100, "maturity": times})
        book = hr.read_book(frame, rate_curve=tmp_path / "curve.csv", **terms)
        return book.price(EQUITY, engine="fourier").to_frame(contracts=True).rate.to_numpy()

    return read


def test_par_yields_agree_with_quantlibs_bootstrap(rates):
    today, thirty = ql.Date(4, 3, 2026), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    times = np.arange(1, 21) / 2
    bonds = []
    for time in times:
        coupon = np.interp(time, [0.5, 1, 2, 5, 10], [0.03, 0.036, 0.045, 0.057, 0.062])
        end = today + ql.Period(int(12 * time), ql.Months)
        dates = ql.MakeSchedule(today, end, ql.Period(6, ql.Months))
        par = ql.QuoteHandle(ql.SimpleQuote(100))
        bonds.append(ql.FixedRateBondHelper(par, 0, 100, dates, [float(coupon)], thirty))
    curve = ql.PiecewiseLogLinearDiscount(today, bonds, thirty)
    wanted = [-math.log(curve.discount(float(time))) / time for time in times]
    assert rates(TREASURY, times, date="2026-03-04") == pytest.approx(wanted, abs=1e-10)
    assert rates(TREASURY, [0.25], date="2026-03-04") == pytest.approx([4 * math.log(1.006)])


def test_the_row_is_that_of_the_valuation_date(rates):
    assert rates(TREASURY, date="2026-03-03") == pytest.approx([2 * math.log(1.045)])
    assert rates(TREASURY, date="2026-03-08") == rates(TREASURY, date="2026-03-04")
    with pytest.warns(UserWarning, match="last day, 2026-03-04"):
        assert rates(TREASURY) == rates(TREASURY, date="2026-03-04")
    for day in ("2026-03-02", "2026-04-01"):
        with pytest.raises(hr.InputError, match="runs from 2026-03-03 to 2026-03-04"):
            rates(TREASURY, date=day)


def test_a_daily_file_that_went_through_a_spreadsheet(rates):
    text = "Yields\n1 YR;Remark;DATE;6 MO\n3,6;x;2026-03-04;3\n"
    assert rates(text) == rates(TREASURY, date="2026-03-04")


def test_a_fit_takes_the_row_of_its_quotes(tmp_path):
    (tmp_path / "rates.csv").write_text("observation_date,DGS1\n2026-03-04,4.04\n2026-03-05,9\n")
    fit = hr.calibrate(chain()[PRICES].drop(columns="rate"), rate_curve=tmp_path / "rates.csv")
    assert fit.market.rate_curve.rates == pytest.approx([0.04, 0.04], abs=1e-5)


@pytest.mark.parametrize(
    ("series", "years", "discount"),
    [
        ("DGS3MO", 0.25, 1 / (1 + 0.05 / 4)),
        ("DGS10", 10, 1.025**-20),
        ("DTB3", 91 / 365, 1 - 0.05 * 91 / 360),
        ("SOFR", 1 / 365, 1 / (1 + 0.05 / 360)),
    ],
)
def test_each_of_freds_series_has_its_convention(rates, series, years, discount):
    for header, missing in (("observation_date", ""), ("DATE", ".")):
        text = f"{header},{series}\n2026-03-03,5.00\n2026-03-04,{missing}\n"
        found = rates(text, [years], date="2026-03-04")
        assert np.exp(-found * years) == pytest.approx([discount], abs=1e-12)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("Tenor,DF\n6M,0.985\n1Y,0.95\n", {}),
        ("Years,Discount Factor (%)\n0,100\n1,95\n", {}),
        ("Date,Disc. factor\n2026-03-04,1\n2027-03-04,0.95\n", {"date": "2026-03-04"}),
        ("Maturity,Source,Discount Factor\n2027-03-04,x,0.95\n", {"date": dt.date(2026, 3, 4)}),
    ],
)
def test_discount_factors(rates, text, terms):
    assert rates(text, **terms) == pytest.approx([-math.log(0.95)])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("T,Value\n0.5,0.98\n1,0.96\n", "could be a fraction"),
        ("T,Yield\n0.5,0.05\n1,0.12\n", r"'Yield \(%\)'"),
        ("T,Yield\n0.5,-0.1\n1,-0.08\n", "could be a fraction"),
        ("T,Yield\n0.5,4.1\n1,4\n", "could be a fraction"),
        ("T,Forward Rate\n0.5,0.04\n1,0.04\n", "no zero rates"),
        ("T,DF\n0.5,98\n1,96\n", "no discount factor"),
        ("Date,1M,1Y\n2026-03-04,0.04,0.04\n", "a row for each"),
        ("observation_date,SP500\n2026-03-04,6000\n", "'SP500' is no rate"),
        ("Date,5 YR,7 YR\n03/04/2026,1.5,1.7\n", "real yields"),
        ("Date,1 Mo,1 Yr\n24/02/2026,4,4\n", "must be a date"),
        ("Date,1 Mo,1 Yr\n03/04/2026,4,4\n03/03/2026,4", "may be damaged"),
    ],
)
def test_what_may_be_no_zero_rate_is_refused(rates, text, words):
    with pytest.raises(hr.InputError, match=words):
        rates(text)


def test_a_unit_settles_it(rates):
    assert rates("T,Yield (%)\n0.5,0.05\n1,0.12\n") == pytest.approx([0.0012])
    assert rates("T,Yield\n0.5,40%\n1,45%\n") == pytest.approx([0.45])
    assert rates("T,Yield\n0.5,0.13\n1,0.14\n") == pytest.approx([0.14])


def history(values, dated=True):
    days = pd.bdate_range("2026-01-05", periods=len(values)).strftime("%m/%d/%Y")
    return [f"{day}," * dated + str(value) for day, value in zip(days, values, strict=True)]


WALK = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.02, 40)))


@pytest.fixture
def risk(cli, tmp_path):
    def run(header, rows, *more):
        (tmp_path / "moves.csv").write_text("\n".join([header, *rows]) + "\n")
        put = flags(
            type="put", spot=100, strike=100, maturity=1, rate=0.03, quantity=1, **vars(EQUITY)
        )
        return cli("risk", *put, "--scenarios", tmp_path / "moves.csv", *more)

    return run


@pytest.mark.parametrize("unit", [(), ("--shock-unit", "percent"), ("--shock-unit", "fraction")])
@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("date,spot", history((12 * WALK).round(2))),
        ("date,vol", history((0.2 * WALK[:4]).round(4))),
        ("date,rate (%)", history((4 * WALK).round(2))),
        ("date,Adj Close", history((12 * WALK).round(2))),
        ("spot", history((0.9 * WALK).round(4), dated=False)),
        ("spot", ["90%", "100%", "110%"]),
    ],
)
def test_levels_are_no_shocks(risk, header, rows, unit):
    assert risk(header, rows, *unit).refused("holds levels")


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("date,spot", history(np.diff(np.log(WALK)).round(4))),
        ("date,vol", history(["+2%", "+2.1%", "+2%"])),
        ("spot", [f"{move}%" for move in range(1, 31)]),
        ("date,vol", ["2008-10-10,0.2", "2011-08-08,0.19", "2020-03-16,0.21"]),
    ],
)
def test_moves_that_look_a_little_like_levels(risk, header, rows):
    assert risk(header, rows).status == 0
