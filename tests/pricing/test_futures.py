"""Futures and their options, against QuantLib."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from helpers import EQUITY, quantlib_model, quantlib_price
from synthetic import fit_of

import heston_rb as hr

DAYS, RATE = 365, 0.06


def option(exercise, **market):
    row = {"symbol": "CL FOP (LO) Jan05'27 90 CALL", "exercise": exercise, "quantity": 0.001}
    return hr.read_book(pd.DataFrame([row]), spot=100, date="2026-01-05", **market)


def quantlib(exercise, rate):
    model = quantlib_model(EQUITY, 100, rate, rate)
    if exercise == "european":
        return quantlib_price(ql.AnalyticHestonEngine(model), "call", 90, DAYS)
    engine = ql.FdHestonVanillaEngine(model, 100, 200, 50)
    return quantlib_price(engine, "call", 90, DAYS, american=True)


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize("market", [{"rate": RATE}, {"rate_curve": {0.5: RATE, 2: RATE}}])
def test_the_rate_moves_no_futures_price(exercise, market):
    book, step = option(exercise, **market), 0.01
    down, today, up = (quantlib(exercise, RATE + shift) for shift in (-step, 0, step))
    result = book.price(EQUITY, greeks=True)
    assert result.price == pytest.approx([today], abs=0.01)
    assert result.d_rate == pytest.approx([(up - down) / (2 * step)], rel=0.02)
    moves = hr.Scenarios(rate=[step, 0], dividend=[0, 0.02])
    assert book.revalue(EQUITY, scenarios=moves).pnl.ravel() == pytest.approx(
        [up - today, 0], abs=0.004
    )


@pytest.mark.parametrize("engine", ["auto", "rb", "fourier", "spectral", "montecarlo"])
def test_a_future_is_worth_nothing_and_follows_its_price(engine):
    book = hr.Book(
        type=["future", "stock"], spot=70, strike=1, maturity=1, rate=0.03, cash_dividends={0.01: 1}
    )
    result = book.price(EQUITY, greeks=True, engine=engine)
    assert (result.price.tolist(), result.delta.tolist()) == ([0, 70], [1, 1])
    assert (result.gamma.tolist(), result.engine.tolist()) == ([0, 0], ["spot", "spot"])
    moves = hr.Scenarios(spot=[-0.1, 0.2], vol=0.05, rate=0.01, days=[0, 30])
    pnl = book.revalue(EQUITY, scenarios=moves, engine=engine).pnl
    assert pytest.approx(np.array([[-7, 14], [-7, 15]])) == pnl.T


def test_a_future_needs_only_its_price():
    assert hr.Book(type="future", spot=70).exposure(EQUITY)["delta"] == pytest.approx([0.7])


def test_a_fits_spot_comes_with_its_forwards():
    fit, frame = fit_of("CL", 80.0), pd.DataFrame({"symbol": ["CL FOP (LO) Mar04'27 80 CALL"]})
    terms = {"type": "call", "strike": 80, "maturity": 1}
    fitted = hr.read_book(frame, market=fit).price().price
    assert fitted == pytest.approx(hr.price(market=fit, **terms).price, abs=1e-3)
    own = hr.read_book(frame, market=fit, spot=83).price().price
    flat = hr.price(fit.parameters, **terms, spot=83, rate=0.04, dividend=0.04).price
    assert own == pytest.approx(flat, abs=1e-3)


def test_a_frame_of_futures_reads_back():
    rows = {"symbol": ["/ESZ6", "./ESZ6 EW3Z6 261218P5900", "AAA"], "quantity": [2, -1, 30]}
    frame = pd.DataFrame({**rows, "spot": [6000, 6000, 70]})
    book = hr.read_book(frame, rate=0.04, date="2026-03-04", exercise="european")
    result = book.price(EQUITY)
    again = hr.read_book(result.to_frame(contracts=True))
    assert again.quantity.tolist() == book.quantity.tolist() == [100, -50, 30]
    assert again.price().price == pytest.approx(result.price)


def test_a_flagged_strike_makes_no_option_of_a_future():
    frame = pd.DataFrame({"type": ["future", "stock", "call"]})
    book = hr.read_book(frame, spot=100, strike=90, maturity=0, rate=0)
    assert book.price(EQUITY).price.tolist() == [0, 100, 10]
