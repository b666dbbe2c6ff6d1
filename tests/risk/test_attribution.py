"""The P&L between two days' fits."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from helpers import EXAMPLES

import heston_rb as hr

CONTRACTS = {
    "type": ["call", "put", "call", "stock"],
    "exercise": ["european", "american", "european", "european"],
    "upper": [np.inf, np.inf, 125, np.inf],
    "strike": 100,
    "maturity": "2026-09-18",
    "underlying": "AAA",
}


@pytest.fixture(scope="module")
def fits():
    files = ("two_chains.csv", "two_chains_later.csv")
    return [hr.calibrate(EXAMPLES / name, underlying="AAA") for name in files]


def with_market(fit, **changes):
    return replace(fit, market=replace(fit.market, **changes))


def change(today, later):
    return hr.price(market=later, **CONTRACTS).price - hr.price(market=today, **CONTRACTS).price


def test_the_parts_add_up_to_the_change_of_the_price(fits):
    risk = hr.Book(market=fits[0], **CONTRACTS).revalue(against=fits[1])
    assert risk.scenarios == ["time", "spot", "vol", "rates"]
    assert risk.pnl.sum(axis=0) == pytest.approx(change(*fits), abs=0.005)
    assert (np.abs(risk.pnl[:, :3]) > 1e-3).all()


@pytest.mark.parametrize("part", ["spot", "vol", "rates"])
def test_each_change_goes_to_its_own_part(fits, part):
    today = fits[0]
    leverage = hr.Leverage([1], [80, 120], [[1.2, 0.9]])
    later = {
        "spot": with_market(today, spot=104.0),
        "vol": replace(today, parameters=hr.HestonSLV(heston=today.parameters, leverage=leverage)),
        "rates": with_market(today, rate_curve=hr.Curve([1], [0.05]), cash_dividends=((0.4, 1.0),)),
    }[part]
    risk = hr.Book(market=today, **CONTRACTS).revalue(against=later)
    own = risk.scenarios.index(part)
    assert risk.pnl[own] == pytest.approx(change(today, later), abs=0.01)
    assert not np.delete(risk.pnl, own, axis=0).any()


def test_a_stock_is_paid_the_dividend_in_between(fits):
    today = with_market(fits[0], cash_dividends=((3 / 365, 1.5),))
    risk = hr.Book(market=today, **CONTRACTS).revalue(against=fits[1])
    assert risk.pnl[:, 3] == pytest.approx([1.5, -3, 0, 0])


def test_own_rates_stay_and_expired_rows_are_settled(fits):
    terms = {"type": "put", "strike": 100, "maturity": [2 / 365, 1], "rate": 0.05, "dividend": 0}
    with pytest.warns(UserWarning) as said:
        risk = hr.Book(market=fits[0], **terms).revalue(against=fits[1])
    assert [str(w.message)[:9] for w in said] == ["own rates", "the later"]
    assert not risk.pnl[3].any()
    assert risk.pnl[:, 0].sum() == pytest.approx(
        3 - hr.price(market=fits[0], **terms).price[0], abs=0.005
    )


def test_what_cannot_be_split_is_refused(fits):
    book = hr.Book(market=fits[0], **CONTRACTS)
    wrong = {
        "before 2026-01-05": with_market(fits[1], date=dt.date(2026, 1, 2)),
        "has no date": with_market(fits[1], date=None),
        "no fit of AAA": replace(fits[1], underlying="BBB"),
    }
    for message, later in wrong.items():
        with pytest.raises(hr.InputError, match=message):
            book.revalue(against=later)
    with pytest.raises(hr.InputError, match="takes no scenarios"):
        book.revalue(against=fits[1], scenarios=hr.Scenarios(spot=0.1))
    with pytest.raises(hr.InputError, match="today's fits"):
        hr.Book(type="stock", spot=1).revalue(fits[0].parameters, against=fits[1])
