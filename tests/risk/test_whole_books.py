"""Whole books: whose shocks and which engine a row gets, what is refused, and the totals."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EQUITY, MARKET
from revalued import KINDS, PUT, random_shocks, value

import heston_rb as hr
from heston_rb.pricing.risk import positions, result, sums


def test_rows_of_one_underlying_replace_those_of_everyone():
    book = hr.Book(type="stock", spot=[100, 50, 10], underlying=["AAA", "BRK.B", "CCC"])
    book.quantity = np.array([1, -2, 3])
    scenarios = hr.Scenarios(
        scenario=["a", "a", "b"], underlying=["", "BRK/B", "AAA"], spot=[0.1, -0.2, 0.01]
    )
    risk = book.revalue(EQUITY, scenarios=scenarios)
    assert risk.scenarios == ["a", "b"]
    assert risk.pnl == pytest.approx(np.array([[10, 20, 3], [1, 0, 0]]))
    assert risk.by_underlying()["BRK.B", ""].pnl == pytest.approx([20, 0])
    with pytest.raises(hr.InputError, match="move DDD, but the book holds AAA"):
        book.revalue(EQUITY, scenarios=hr.Scenarios(underlying="DDD", spot=0.1))
    with pytest.warns(UserWarning, match="no scenario moves BRK.B, CCC"):
        book.revalue(EQUITY, scenarios=hr.Scenarios(underlying="AAA", spot=0.1))


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({"spot": -1.0}, "spot = -1 is invalid"),
        ({"spot": [0.1, np.nan]}, "row 2: spot = nan"),
        ({"vol": 5}, "0.01 is one vol point"),
        ({"vol": [0, -0.21]}, r"'2' is invalid for row 1: vol = -0.21 would take sqrt\(v0\)"),
        ({"vol": -0.15, "theta": 0.01}, r"sqrt\(theta\) = 0.1 below 0"),
        ({"days": -1}, "days = -1"),
        ({"rho": 1.2}, "rho = 1.2"),
        ({"spot": [0.1, 0.2], "scenario": "same"}, "given twice"),
        ({"spot": [0.1, 0.2], "vol": [0, 0, 0]}, "do not broadcast"),
        ({"spot": []}, "no scenario"),
    ],
)
def test_bad_shocks_are_refused(shocks, message):
    with pytest.raises(hr.InputError, match=message):
        hr.Book(**PUT).revalue(EQUITY, scenarios=hr.Scenarios(**shocks))


def test_the_default_ladder_keeps_to_vols_that_exist():
    assert len(hr.Book(**PUT).revalue(EQUITY).scenarios) == 36
    with pytest.warns(UserWarning, match="no fall of the vol"):
        assert len(hr.Book(**PUT).revalue(replace(EQUITY, theta=1e-4)).scenarios) == 27


def test_a_row_without_a_price_is_not_left_out_in_silence():
    book, up = hr.Book(**PUT | {"strike": [100, -1]}), hr.Scenarios(spot=0.1)
    with pytest.raises(hr.InputError, match="row 2: strike = -1"):
        book.revalue(EQUITY, scenarios=up)
    marked = book.revalue(EQUITY, scenarios=up, errors="mark")
    assert np.isnan(
        [
            marked.pnl[0, 1],
            marked.total().pnl[0],
            marked.value_at_risk(),
            marked.expected_shortfall(),
        ]
    ).all()
    assert "strike" in marked.message[1]
    with pytest.warns(UserWarning, match="leave out 1 of 2 rows"):
        skipped = book.revalue(EQUITY, scenarios=up, errors="skip")
    assert skipped.total().pnl[0] == marked.pnl[0, 0] < 0
    with pytest.raises(hr.CoverageError, match="exercise must be european"):
        hr.Book(**PUT | KINDS["american"]).revalue(EQUITY, engine="fourier")


def test_a_model_serves_the_scenarios_that_it_covers_with_its_bound():
    model = hr.load_model(DATA / "model-v2.hrb")
    centre = hr.HestonParameters(**{n: np.mean(model.info()["coverage"][n]) for n in vars(EQUITY)})
    terms = PUT | {"maturity": np.mean(model.info()["coverage"]["maturity"])}
    book, scenarios = hr.Book(**terms), hr.Scenarios(spot=[0.02, 0.02], vol=[0.0, 0.5])
    risk = book.revalue(centre, scenarios=scenarios, model=model, tolerance=1e-3)
    priced = model.price(centre, **terms | {"spot": [100, 102]})
    assert risk.engine[:, 0].tolist() == ["rb", "fourier"]
    assert risk.pnl[0, 0] == pytest.approx(np.diff(priced.price)[0], abs=1e-12)
    assert risk.error_bound[0, 0] == pytest.approx(priced.error_bound.sum(), rel=1e-3)
    assert np.isnan(risk.error_bound[1, 0])
    assert risk.pnl[1, 0] == pytest.approx(book.revalue(centre, scenarios=scenarios).pnl[1, 0])

    alone = book.revalue(centre, scenarios=scenarios, model=model, engine="rb", errors="mark")
    assert alone.engine[:, 0].tolist() == ["rb", ""]
    assert "in scenario '2': v0" in alone.message[0]


def test_a_barrier_model_serves_its_barriers(stored_model):
    terms = {"type": "call", "strike": 100, "maturity": 0.75, "upper": 130, **MARKET}
    scenarios = hr.Scenarios(spot=[0.01, 0.4])
    risk = hr.Book(**terms).revalue(EQUITY, scenarios=scenarios, model=stored_model, tolerance=0.01)
    assert risk.engine[0, 0] == "rb"
    assert risk.pnl[:, 0] == pytest.approx(value(terms, spot=[101, 140]) - value(terms), abs=0.05)


def test_value_at_risk_and_shortfall_follow_their_conventions():
    moves = -np.random.default_rng(0).permutation(np.arange(1, 251)) / 1000
    risk = hr.Book(type="stock", spot=1000).revalue(EQUITY, scenarios=hr.Scenarios(spot=moves))
    assert [risk.value_at_risk(level) for level in (0.99, 0.98, 0.9999)] == pytest.approx(
        [248, 246, 250]
    )
    assert risk.expected_shortfall(0.99) == pytest.approx((250 + 249 + 248 / 2) / 2.5)
    with pytest.raises(hr.InputError, match=r"as in 0\.99"):
        risk.value_at_risk(99)


def test_currencies_are_never_added():
    frame = pd.DataFrame(
        {"type": "stock", "spot": [10, 20], "quantity": 1, "currency": ["USD", "EUR"]}
    )
    risk = hr.read_book(frame).revalue(
        scenarios=hr.Scenarios(spot=pd.Series([-0.1, 0.1], ["fall", "rise"]))
    )
    with pytest.raises(hr.InputError, match="'USD', 'EUR'"):
        risk.value_at_risk()
    assert risk.value_at_risk(currency="EUR") == pytest.approx(2)
    frame = risk.to_frame().set_index(["scenario", "currency"])
    assert (len(frame), frame.pnl["rise", "USD"]) == (4, pytest.approx(1))


def mixed_book(rows):
    random = np.random.default_rng(1)
    book = hr.Book(
        **PUT
        | {"strike": random.uniform(90, 110, rows), "type": random.choice(["put", "call"], rows)},
        exercise=np.where(np.arange(rows) % 4, "european", "american"),
        underlying=[f"U{row % 3}" for row in range(rows)],
    )
    book.quantity = random.integers(-9, 9, rows)
    return book


def test_totals_and_drivers_are_those_of_the_table_however_it_is_made(monkeypatch):
    book = mixed_book(100)
    scenarios = hr.Scenarios(**random_shocks(400, spot=(-0.05, 0.05), vol=(-0.01, 0.01)))
    kept = book.revalue(EQUITY, scenarios=scenarios)
    monkeypatch.setattr(result, "_SMALL_TABLE", 0)
    monkeypatch.setenv("HESTON_RB_THREADS", "1")
    done = []
    lazy = book.revalue(EQUITY, scenarios=scenarios, progress=done.append)
    assert sum(done) == 100
    assert np.array_equal(lazy.total().pnl, kept.total().pnl)
    assert lazy.by_underlying()["U1", ""].pnl == pytest.approx(kept.pnl[:, 1::3].sum(axis=1))
    assert np.array_equal(lazy.pnl, kept.pnl)
    assert kept.total().pnl == pytest.approx(kept.pnl.sum(axis=1))
    assert kept.total().error_estimate == pytest.approx(kept.error_estimate.sum(axis=1))
    assert list(lazy.drivers(7)) == np.argsort(kept.pnl[7])[:5].tolist()


def test_memory_does_not_grow_with_rows_times_scenarios(monkeypatch):
    monkeypatch.setenv("HESTON_RB_THREADS", "1")
    monkeypatch.setattr(positions, "_MOST_CELLS", 50_000)
    monkeypatch.setattr(sums, "_SUMS_AT_ONCE", 40_000)
    scenarios = hr.Scenarios(**random_shocks(5000, spot=(-0.1, 0.1)))

    def peak(rows):
        tracemalloc.start()
        try:
            hr.Book(type="stock", spot=np.linspace(50, 150, rows)).revalue(
                EQUITY, scenarios=scenarios
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(500) < 1.2 * peak(250) < 8 * 500 * 5000
