"""Black's Greeks, vega by bucket, hedges, marks, and the day's P&L by Greeks."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from helpers import EQUITY, EXAMPLES, MARKET, TODAY, curves, flags
from smile_accuracy import black_scholes as by_quantlib

import heston_rb as hr

STATEMENT, MARKED = EXAMPLES / "statement.csv", EXAMPLES / "marked.csv"


@cache
def fits(name="two_chains.csv"):
    return hr.calibrate_each(EXAMPLES / name)


@pytest.fixture
def market(tmp_path):
    for fit in fits():
        fit.save(tmp_path / f"{fit.underlying}.json")
    return tmp_path


def held(rows):
    return hr.read_book(pd.DataFrame(rows).assign(underlying="AAA"), market=fits())


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_black_greeks_are_quantlibs_at_the_implied_vol(exercise):
    terms = {"type": "put", "strike": 105.0, "maturity": 1.0, **MARKET, "dividend": 0.0}
    found = hr.price(EQUITY, **terms, exercise=exercise, black_greeks=True)

    def quantlib(vol):
        rates, yields, spot = curves(100.0, 0.03, 0.0)
        vols = ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), ql.Actual365Fixed())
        process = ql.BlackScholesMertonProcess(
            spot, yields, rates, ql.BlackVolTermStructureHandle(vols)
        )
        style = (
            ql.AmericanExercise(TODAY, TODAY + 365)
            if exercise == "american"
            else ql.EuropeanExercise(TODAY + 365)
        )
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 105.0), style)
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 800, 800))
        return option

    option = quantlib(found.implied_vol)
    vega = quantlib(found.implied_vol + 0.005).NPV() - quantlib(found.implied_vol - 0.005).NPV()
    ours = found.black_delta, found.black_gamma, found.black_vega, found.black_theta
    assert ours == pytest.approx(
        (option.delta(), option.gamma(), vega, option.theta() / 365), rel=0.005
    )


def test_black_greeks_of_rows_without_an_implied_vol():
    terms = {"type": ["stock", "put", "call", "digital-call"], "strike": [1, 200, 900, 100]}
    styles = ["european", "american", "european", "european"]
    found = hr.price(EQUITY, **terms, exercise=styles, maturity=0.1, **MARKET, black_greeks=True)
    assert found.black_delta == pytest.approx([1, -1, 0, np.nan], abs=1e-6, nan_ok=True)
    assert found.black_vega == pytest.approx([0, 0, 0, np.nan], abs=1e-6, nan_ok=True)


def test_the_desks_vega_is_one_in_both_commands_and_the_models_are_labelled(cli, market):
    priced = cli(
        "price", STATEMENT, "--market", market, "--greeks", "--black-greeks", "--format", "json"
    )
    greeks = cli(
        "risk", STATEMENT, "--market", market, "--smile", "sticky-strike", "--format", "json"
    ).json["greeks"]
    assert sum(row["position_black_vega"] for row in priced.json) == pytest.approx(
        greeks[-1]["vega"], rel=1e-3
    )
    assert (priced.json[0]["vega_per"], greeks[0]["vega_per"]) == (
        "1.00 of sqrt(v0)",
        "point of implied vol",
    )
    screen = " ".join(cli("price", STATEMENT, "--market", market, "--greeks").out.split())
    assert "vega is for 1.00 of sqrt(v0) alone" in screen


@pytest.mark.parametrize("by_strike", [False, True])
def test_a_barrier_that_is_never_reached_has_its_puts_vega_in_its_buckets(by_strike):
    terms = {"market": fits()[0], "type": "put", "strike": [93, 104], "maturity": [0.3, 0.8]}
    put, barred = (
        pd.DataFrame(hr.Book(**terms, **extra).vegas(by_strike=by_strike))
        for extra in ({}, {"lower": 1})
    )
    keys = ["days", "strike"] if by_strike else ["days"]
    both = barred.merge(put, on=keys, how="left").astype({"vega_y": float}).fillna({"vega_y": 0})
    assert both.vega_y.sum() == pytest.approx(put.vega.sum())
    assert both.vega_x.tolist() == pytest.approx(both.vega_y.tolist(), rel=0.03, abs=0.003)


@pytest.mark.parametrize("by_strike", [False, True])
def test_buckets_add_up_to_the_parallel_shift(by_strike):
    """Three of the barriers share a march, and the calls have more maturities than buckets."""
    barriers = [
        {"type": "call", "strike": k, "maturity": t, "upper": 125}
        for k, t in ((100, 0.2), (95, 0.5), (100, 0.9))
    ]
    calls = [{"type": "call", "strike": 90 + n, "maturity": 0.05 * n} for n in range(1, 20)]
    for rows in (barriers, barriers + calls):
        book = held([row | {"quantity": 10} for row in rows])
        parallel = book.revalue(scenarios=hr.Scenarios(vol=1e-5), smile="sticky-strike").total().pnl
        assert book.vegas(by_strike=by_strike)["vega"].sum() == pytest.approx(
            1000 * parallel[0], rel=0.003
        )


def test_the_vega_report_and_its_heat_map(cli, market, tmp_path):
    line = "risk", STATEMENT, "--market", market, "--vega"
    report = cli(*line, "strike", "--format", "json", "--plot", tmp_path / "map.png").json
    assert [(row["underlying"], row["days"]) for row in report["vega_by_expiry"]] == [
        ("AAA", 165),
        ("BBB", 347),
    ]
    assert [row["strike"] for row in report["vega_by_strike"] if abs(row["vega"]) > 1e-6] == [
        1.1,
        0.9,
    ]
    assert (tmp_path / "map.png").stat().st_size > 10_000
    assert "110%" in cli(*line, "strike").out
    assert cli(*line, "expiry", "--hedge").refused("--vega does not go with --hedge")


def test_a_quoted_option_is_its_own_hedge():
    trades = hr.read_book(STATEMENT, market=fits()).hedge().trades
    sizes = dict(zip(trades["contract"], trades["size"], strict=True))
    assert sizes == pytest.approx({"call 110": 500, "stock": -500, "put 225": -400}, rel=1e-4)


def test_a_hedged_book_has_the_greeks_that_were_promised_and_less_risk():
    rows = [
        {"type": "call", "strike": 100, "maturity": 0.6, "upper": 125, "quantity": 1000},
        {"type": "put", "strike": 93, "maturity": 0.3, "quantity": -500},
    ]
    trades, remaining = held(rows).hedge(options=3)
    added = [
        {"type": "stock"}
        if name == "stock"
        else {"type": name.split()[0], "strike": float(name.split()[1]), "maturity": days / 365}
        for name, days in zip(trades["contract"], trades["days"], strict=True)
    ]
    hedged = held(
        rows + [row | {"quantity": size} for row, size in zip(added, trades["size"], strict=True)]
    )
    greeks = hedged.exposure(smile="sticky-strike")
    for name in ("delta", "gamma", "vega"):
        before, after = remaining[name]
        assert greeks[name][0] == pytest.approx(after, abs=0.02 * abs(before))
    assert len(added) <= 4
    assert remaining["daily_risk"][1] < remaining["daily_risk"][0] / 4
    moves = hr.Scenarios(spot=[-0.02, 0.02, 0], vol_factor=[1.1, 0.95, 1.2])
    raw, left = (
        np.abs(b.revalue(scenarios=moves, smile="sticky-strike").total().pnl)
        for b in (held(rows), hedged)
    )
    assert left.max() < raw.max() / 5


def test_a_hedge_needs_quotes(cli):
    line = flags(type="put", strike=100, maturity=1, quantity=1, **MARKET, **vars(EQUITY))
    assert cli("risk", *line, "--hedge").refused("--market")


def test_marks_stand_beside_the_models_prices(cli, market):
    rows = cli("price", MARKED, "--market", market, "--implied-vol", "--format", "json").json
    call = rows[1]
    assert [row["marked_price"] for row in rows] == [100, 2.05, 1.1, 7.2]
    assert call["position_less_mark"] == pytest.approx(-500 * (call["price"] - 2.05))
    terms = {"type": "call", "strike": 110.0, "maturity": 165 / 365, "rate": 0.03, "dividend": 0.01}
    assert by_quantlib(terms, 100.0, call["marked_vol"]) == pytest.approx(2.05, abs=0.003)
    assert call["marked_vol"] + call["model_less_marked_vol"] == pytest.approx(call["implied_vol"])


@pytest.mark.parametrize("prices", ["Mark\n", "Market Value\n", "Price,Market Value\n"])
def test_a_statement_at_its_marks_needs_no_chain(tmp_path, prices):
    cells = {
        "Mark\n": ("100", "4.5"),
        "Market Value\n": (None, "-900"),
        "Price,Market Value\n": ("100,1000", "450,-900"),
    }[prices]
    stock = f"AAA,10,Equity,{cells[0]}\n" if cells[0] else ""
    text = f"Symbol,Qty,Security Type,{prices}{stock}AAA 07/06/2026 95.00 P,-2,Option,{cells[1]}\n"
    (tmp_path / "export.csv").write_text(text)
    spot = {} if stock else {"spot": 100}
    book = hr.read_book(tmp_path / "export.csv", marks=True, rate=0.04, date="2026-01-05", **spot)
    terms = {
        "type": "put",
        "strike": 95.0,
        "maturity": 182 / 365,
        "rate": 0.04,
        "dividend": 0.0,
        "exercise": "american",
    }
    # QuantLib prices it at 4.5 with this vol.
    vol = 0.2696
    vol += (4.5 - by_quantlib(terms, 100.0, vol)) / 0.25 / 100
    risk = book.revalue(scenarios=hr.Scenarios(spot=-0.1, vol=0.05))
    assert risk.smile == "sticky-strike"
    assert risk.pnl[0, -1] == pytest.approx(
        -200 * (by_quantlib(terms, 90.0, vol + 0.05) - 4.5), abs=1.9
    )
    assert book.exposure()["value"] == pytest.approx(1000 * bool(stock) - 900)


def test_marks_that_give_no_vol():
    rows = pd.DataFrame(
        {"type": "call", "strike": [100, 60, 100], "mark": [8, 30, 3], "upper": [None, None, 130]}
    )
    book = hr.read_book(rows, marks=True, spot=100, rate=0.02, maturity=1)
    with pytest.warns(UserWarning, match="1 option took the nearest option's vol"):
        risk = book.revalue(scenarios=hr.Scenarios(spot=0.01), errors="mark")
    assert risk.pnl[0] == pytest.approx([0.59, 1, np.nan], abs=0.01, nan_ok=True)
    assert "needs a fit" in risk.message[2]
    with pytest.warns(UserWarning, match="took the model's vol"):
        assert np.isfinite(book.revalue(EQUITY, scenarios=hr.Scenarios(spot=0.01)).pnl).all()


@pytest.mark.parametrize(
    ("mark", "words"), [(None, "no mark that gives a vol"), (450, "check its unit")]
)
def test_a_mark_that_is_missing_or_absurd_is_not_guessed(mark, words):
    rows = pd.DataFrame({"type": "call", "strike": [100, 105], "mark": [8, mark]})
    with pytest.raises(hr.InputError, match=f"row 2.*{words}"):
        hr.read_book(rows, marks=True, spot=100, rate=0.02, maturity=1).revalue()


def test_what_marks_cannot_do_is_refused(cli):
    line = "risk", MARKED, "--marks"
    assert cli(*line).refused("--rate")
    assert cli(*line, "--rate", 0.03, "--smile", "model").refused("sticky-strike")
    assert cli(*line, "--rate", 0.03, "--smile", "sticky-moneyness").refused("--market")
    assert cli("risk", STATEMENT, "--marks", "--rate", 0.03, "--spot", 100).refused(
        "column of prices"
    )


def test_the_days_pnl_by_greeks():
    later, book = fits("two_chains_later.csv"), hr.read_book(STATEMENT, market=fits())
    found, today = (
        book.revalue(against=later).by_greeks(),
        book.price(black_greeks=True, engine="fourier"),
    )
    then = hr.read_book(STATEMENT, market=later).price(implied_vol=True, engine="fourier")
    moves = np.array([b.market.spot - a.market.spot for a, b in zip(fits(), later, strict=True)])
    days = (later[0].market.date - fits()[0].market.date).days
    wanted = {
        "delta": today.black_delta[1:] * moves,
        "gamma": today.black_gamma[1:] * moves**2 / 2,
        "vega": (today.black_vega * 100 * (then.implied_vol - today.implied_vol))[1:],
        "theta": today.black_theta[1:] * days,
        "pnl": (then.price - today.price)[1:],
    }
    for name, of_one in wanted.items():
        assert found[name] == pytest.approx(book.quantity[1:] * of_one, rel=1e-3)
    assert sum(
        found[name] for name in ("delta", "gamma", "vega", "theta", "unexplained")
    ) == pytest.approx(found["pnl"])


def test_the_parts_under_a_sticky_smile_have_the_same_sum():
    later, book = fits("two_chains_later.csv"), hr.read_book(STATEMENT, market=fits())
    frozen, sticky = (book.revalue(against=later, smile=s).pnl for s in ("model", "sticky-strike"))
    move = later[0].market.spot / fits()[0].market.spot - 1
    days = (later[0].market.date - fits()[0].market.date).days
    so_far = book.revalue(scenarios=hr.Scenarios(spot=move, days=days), smile="sticky-strike").pnl
    assert sticky.sum(axis=0) == pytest.approx(frozen.sum(axis=0))
    assert sticky[:2, :2].sum(axis=0) == pytest.approx(so_far[0, :2])


def test_our_own_output_comes_back_as_a_book_without_a_warning(cli, tmp_path):
    source = EXAMPLES / "book.csv"
    for name in ("first.csv", "second.csv", "third.csv"):
        outcome = cli("price", source, "--greeks", "--black-greeks", "-o", tmp_path / name)
        assert (outcome.status, "warning" in outcome.err) == (0, False)
        source = tmp_path / name
