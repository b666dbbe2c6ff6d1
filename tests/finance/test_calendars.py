"""Schedules in words, against QuantLib's schedules and calendars."""

import datetime as dt

import numpy as np
import pytest
import QuantLib as ql
from helpers import EQUITY, MARKET

import heston_rb as hr
from heston_rb.finance.calendars import Frequency, times_of, trading_days

TODAY = dt.date(2026, 1, 2)
NYSE = ql.UnitedStates(ql.UnitedStates.NYSE)
OPTION = {"type": "put", "strike": 100, "maturity": "2026-07-02", "date": TODAY, **MARKET}
MONTHS = "2026-02-02 2026-03-02 2026-04-02 2026-05-04 2026-06-02 2026-07-02"


@pytest.mark.parametrize(("name", "theirs"), [("NYSE", NYSE), ("TARGET", ql.TARGET())])
def test_trading_days_are_quantlibs(name, theirs):
    days = [TODAY + dt.timedelta(count) for count in range(5 * 365)]
    expected = [theirs.isBusinessDay(ql.Date.from_date(day)) for day in days]
    assert list(map(trading_days(name), days)) == expected


@pytest.mark.parametrize("frequency", [Frequency.MONTHLY, Frequency.QUARTERLY, Frequency.ANNUAL])
@pytest.mark.parametrize("start", [dt.date(2025, 10, 3), dt.date(2025, 12, 31)])
def test_dates_roll_as_quantlibs_do(frequency, start):
    end = start.replace(year=2028)
    ends, period = map(ql.Date.from_date, (start, end)), ql.Period(frequency.value[0], ql.Months)
    rules = ql.Following, ql.Unadjusted, ql.DateGeneration.Forward, False
    theirs = [day.to_date() for day in ql.Schedule(*ends, period, NYSE, *rules)]
    ours = times_of("observation_times", frequency, (end - TODAY).days / 365, start, TODAY, "NYSE")
    assert list(ours[:-1]) == theirs[1:-1]


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("monitoring_times", {"lower": 80}),
        ("fixing_times", {"average": "geometric"}),
        ("exercise_times", {}),
        ("observation_times", {"type": "note", "coupon": 0.01, "coupon_level": 90}),
    ],
)
def test_every_schedule_takes_words(name, terms):
    book = hr.Book(**OPTION | terms | {name: "Monthly", "calendar": "NYSE"})
    assert book.price(EQUITY).price == hr.price(EQUITY, **OPTION | terms | {name: MONTHS}).price
    assert "roll to the next trading day" in book.notes[-1]


@pytest.mark.parametrize(("words", "rolls"), [("at maturity", False), ("monthly", True)])
def test_only_a_schedule_that_recurs_gets_the_note_on_rolling(words, rolls, tmp_path):
    terms, path = OPTION | {"lower": 80, "monitoring_times": words}, tmp_path / "book.csv"
    path.write_text(f"{','.join(terms)}\n{','.join(map(str, terms.values()))}\n")
    for book in (hr.Book(**terms), hr.read_book(path, parameters=EQUITY)):
        assert any("roll to the next" in note for note in book.notes) == rolls


def test_without_a_date_the_gaps_are_even():
    barrier = {"type": "put", "strike": 100, "maturity": 0.25, "lower": 80, **MARKET}
    for words, times in (("daily", np.arange(1, 64) / 252), ("at maturity", [0.25])):
        found, listed = (hr.price(EQUITY, monitoring_times=t, **barrier) for t in (words, times))
        assert found.price == pytest.approx(listed.price, abs=1e-9)


def test_a_running_asian_counts_its_past_fixings_from_the_start():
    asian = OPTION | {"average": "geometric", "past_average": 95}
    words = hr.price(EQUITY, fixing_times="monthly", start_date="2025-11-02", **asian)
    listed = hr.price(EQUITY, fixing_times=f"2025-12-02 2026-01-02 {MONTHS}", **asian)
    assert words.price == listed.price


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"calendar": "Atlantis"}, "not known"),
        ({"fixing_times": "monthly from May"}, "'monthly' alone"),
        ({"maturity": "2026-07-20"}, "needs start_date"),
        ({"date": None, "maturity": 0.5, "calendar": "NYSE"}, "needs the valuation date"),
        ({"start_date": "2026-08-01"}, "before the maturity"),
    ],
)
def test_a_schedule_is_never_guessed(changes, words):
    with pytest.raises(hr.InputError, match=words):
        hr.price(EQUITY, **OPTION | {"average": "geometric", "fixing_times": "monthly"} | changes)
