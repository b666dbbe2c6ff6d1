"""Schedules and dates as a user gives them."""

import datetime as dt

import numpy as np
import pytest
from helpers import (
    EQUITY,
    MARKET,
)

import heston_rb as hr


@pytest.mark.parametrize(
    "form", [str, dt.date.fromisoformat, dt.datetime.fromisoformat, np.datetime64]
)
def test_dates_count_as_actual_365(form):
    terms = {"type": "put", "spot": 100, "strike": 100, "tolerance": 1e-3}
    dated = hr.price(
        EQUITY,
        date=form("2026-01-05"),
        maturity=form("2027-01-05"),
        rate=hr.Curve([form("2026-03-19"), form("2027-01-05")], [0.04, 0.03]),
        cash_dividends={form("2025-12-01"): 5, form("2026-05-31"): 1},
        exercise_times=[form("2026-08-12"), form("2027-01-05")],
        **terms,
    )
    years = {
        "rate": hr.Curve([0.2, 1], [0.04, 0.03]),
        "cash_dividends": {0.4: 1},
        "exercise_times": [0.6, 1],
    }
    assert dated.price == pytest.approx(
        hr.price(EQUITY, maturity=1, **years, **terms).price, abs=1e-10
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cash_dividends": "0.7:1 0.2:1"}, "not in order: 0.2 follows 0.7"),
        ({"cash_dividends": [(0.2, 1), (0.2, 2)]}, "0.2 twice"),
        ({"cash_dividends": {0.2: -1}}, "amount -1"),
        ({"cash_dividends": "0.2"}, "time:amount"),
        ({"cash_dividends": {"2026-05-01": 1}}, "valuation date"),
        ({"exercise_times": [0.3, 0.6]}, "end at maturity"),
        ({"exercise_times": [0.5, 1], "dates": 2}, "overlap"),
        ({"exercise_times": [0.5, 1], "exercise": "american"}, "needs exercise = bermudan"),
        ({"monitoring_times": [0.5]}, "needs a lower or upper"),
        ({"rebate": 1}, "needs a lower or upper"),
        ({"lower": 50, "monitoring_times": np.arange(1, 20_001) / 20_000}, "limit is 12000"),
        ({"rate_curve": "1:4"}, r"\[-1, 1\]"),
        ({"maturity": np.datetime64("2027-01-01")}, "valuation date"),
    ],
)
def test_contradictory_schedules_are_named(changes, words):
    with pytest.raises(hr.InputError, match=words):
        hr.price(EQUITY, **{"type": "put", "strike": 100, "maturity": 1, **MARKET, **changes})


def test_a_list_of_schedules_has_one_for_each_contract():
    terms = {"type": "call", "strike": 100, "maturity": 1, **MARKET}
    schedules = [{0.5: 2}, None, "0.2:1 0.7:1"]
    singles = [hr.price(EQUITY, cash_dividends=schedule, **terms).price for schedule in schedules]
    assert hr.price(EQUITY, cash_dividends=schedules, **terms).price == pytest.approx(
        singles, abs=1e-10
    )
