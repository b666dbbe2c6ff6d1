"""The estimates of a book's Greeks: in its totals, on the screen, and in warnings."""

import re
import warnings

import numpy as np
import pandas
import pytest
from helpers import DATA, EQUITY, EXAMPLES, MARKET, black_scholes, flags
from smile_accuracy import black_scholes as by_quantlib

import heston_rb as hr
from heston_rb.finance.valuation import GREEK_ESTIMATES, MAIN_GREEKS

PUT = {"type": "put", "strike": 100, "maturity": 0.8, **MARKET}
PAIRS = list(zip(MAIN_GREEKS, GREEK_ESTIMATES, strict=True))
AT_THE_BOUNDARY = PUT | {"exercise": "american", "rate": 0.06}


def held(terms, quantity):
    return hr.read_book(pandas.DataFrame(terms | {"quantity": quantity}))


@pytest.mark.parametrize("smile", ["model", "sticky-strike"])
def test_a_long_and_a_short_position_add_their_estimates(smile):
    terms = PUT | {"exercise": "american"}
    one = hr.Book(**terms).exposure(EQUITY, smile=smile)
    with warnings.catch_warnings(action="error"):
        hedged = held(terms, [3, -3]).exposure(EQUITY, smile=smile)
    for greek, estimate in PAIRS:
        assert hedged[greek] == pytest.approx(0, abs=1e-12)
        assert hedged[estimate] == pytest.approx(6 * one[estimate], rel=0.05)
        assert 0 < one[estimate] < 0.03 * abs(one[greek])


def test_the_totals_in_money_are_within_their_estimates_of_fourier():
    book = held(PUT | {"strike": [80, 100, 115], "maturity": [0.1, 0.8, 2]}, [5, -2, 1])
    exact = book.exposure(EQUITY, engine="fourier")
    for engine in ("rb", "spectral"):
        found = book.exposure(EQUITY, engine=engine)
        for greek, estimate in PAIRS:
            assert abs(found[greek] - exact[greek]) <= found[estimate]


@pytest.mark.parametrize("spot", [85.0, 100.0])
def test_an_americans_sticky_greeks_are_within_their_estimates_of_quantlib(spot):
    terms = PUT | {"exercise": "american", "rate": 0.06, "maturity": 200 / 365, "spot": spot}
    found = hr.Book(**terms).exposure(black_scholes(0.3), smile="sticky-strike")
    down, today, up = (by_quantlib(terms, spot * move, 0.3) for move in (0.995, 1, 1.005))
    truth = {
        "delta": up - down,
        "gamma": 4 * (up - 2 * today + down),
        "vega": by_quantlib(terms, spot, 0.305) - by_quantlib(terms, spot, 0.295),
        "time_decay": (by_quantlib(terms, spot, 0.3, 1) - by_quantlib(terms, spot, 0.3, -1)) / 2,
    }
    for greek, estimate in PAIRS:
        assert abs(found[greek] - truth[greek]) <= found[estimate] < 0.1 * abs(truth[greek])


@pytest.mark.parametrize("maturity", [0.015, 0.025, 0.5, [60 / 365, 90 / 365], [0.02, 0.5]])
def test_a_barrier_that_is_never_reached_has_its_puts_sticky_greeks(maturity):
    """Most lie at the edge of one more time step, and the strike is at the density's spike."""
    terms = PUT | {"maturity": maturity}
    put, barrier = (
        hr.Book(**terms, **more).exposure(EQUITY, smile="sticky-strike")
        for more in ({}, {"upper": 400})
    )
    for greek, estimate in PAIRS:
        assert abs(barrier[greek] - put[greek]) <= barrier[estimate] + put[estimate]
        assert barrier[estimate] < 0.05 * abs(put[greek])
        assert barrier[greek] == pytest.approx(put[greek], rel=0.01)


def test_a_gamma_that_is_mostly_error_gets_a_warning(cli):
    put = {name: value for name, value in PUT.items() if name != "spot"}
    spot = float(hr.exercise_boundary(EQUITY, **put | {"rate": 0.06}))
    terms = AT_THE_BOUNDARY | {"spot": 0.998 * spot}
    with pytest.warns(
        UserWarning, match=r"mostly error \(gamma.* in 1 row, first in row 2"
    ) as said:
        hr.price(EQUITY, greeks=True, **terms | {"spot": [100, terms["spot"]]})
    assert said[0].filename == __file__
    with pytest.warns(UserWarning, match=r"Greeks may be mostly error \(gamma"):
        assert cli("price", *flags(**terms, **vars(EQUITY)), "--greeks").status == 0
    with pytest.warns(UserWarning, match="the total gamma of the book.* may be mostly error"):
        hr.Book(**terms).exposure(EQUITY)


def test_the_tiny_greeks_of_worthless_and_exercised_options_get_no_warning():
    with warnings.catch_warnings(action="error"):
        hr.price(EQUITY, greeks=True, **AT_THE_BOUNDARY | {"spot": [30, 50, 100, 400, 2000]})
        hr.price(EQUITY, greeks=True, **PUT | {"spot": np.geomspace(10, 1000, 50)})


def test_the_screen_rounds_each_greek_by_its_estimate(cli):
    line = ["price", *flags(**PUT, **vars(EQUITY), engine="rb"), "--greeks"]
    (row,), screen = cli(*line, "--format", "json").json, cli(*line).out.splitlines()
    shown = screen[next(n for n, text in enumerate(screen) if re.search(r"delta +gamma", text)) + 1]
    for text, (greek, estimate) in zip(shown.split()[1:], PAIRS, strict=False):
        last_digit = 10.0 ** -len(text.partition(".")[2])
        assert abs(float(text) - row[greek]) <= last_digit / 2
        assert last_digit > row[estimate] / 10
    assert "gamma_estimate" in "".join(screen)


def test_files_have_the_estimates_of_rows_positions_and_totals(cli):
    book = [EXAMPLES / "positions.csv", "--market", DATA / "fit-v2.json", "--format", "json"]
    rows = cli("price", *book, "--greeks").json
    (total,) = cli("risk", *book, "--table", "greeks").json
    spot = hr.load_fit(DATA / "fit-v2.json").market.spot
    one_per_cent = sum(row["position_delta_estimate"] for row in rows) * spot / 100
    assert total["delta_estimate"] == pytest.approx(one_per_cent, rel=0.5)
    assert all(total[name] > 0 for name in GREEK_ESTIMATES)
