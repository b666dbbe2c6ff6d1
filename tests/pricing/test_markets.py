"""Each underlying has its own fit."""

import datetime as dt
from dataclasses import replace

import pandas as pd
import pytest
from helpers import DATA, flags
from synthetic import DAY, PRICES, TRUE, assert_recovers, chain, fit_of

import heston_rb as hr

PUT = {"type": "put", "maturity": "2026-12-18"}
BOOK = pd.DataFrame({"Underlying": ["BIG", "XYZ"], "Strike": [410, 85], **PUT})


def alone(fit, strike, **terms):
    return hr.price(fit.parameters, strike=strike, **PUT, **vars(fit.market) | terms).price


@pytest.fixture
def fits():
    big = fit_of("BIG", 400.0)
    return [fit_of("XYZ", 80.0), replace(big, parameters=replace(big.parameters, v0=0.15))]


def test_rows_find_their_fits_by_every_road(cli, tmp_path, fits):
    expected = pytest.approx([alone(fits[1], 410), alone(fits[0], 85)], rel=1e-9)
    (folder := tmp_path / "fits").mkdir()
    for number, fit in enumerate(fits):
        fit.save(folder / f"{number}.json")
    BOOK.to_csv(tmp_path / "book.csv", index=False)
    terms = {"underlying": ["^big", "XYZ US Equity"], "strike": [410, 85], **PUT}
    unnamed = {fit.underlying: replace(fit, underlying=None) for fit in fits}
    for market in (fits, folder, unnamed):
        assert hr.read_book(BOOK, market=market).price().price == expected
        assert hr.Book(market=market, **terms).price().price == expected
        assert hr.price(market=market, **terms).price == expected
    repeated = ["--market", folder / "0.json", "--market", folder / "1.json"]
    for given in (["--market", folder], repeated):
        rows = cli("price", tmp_path / "book.csv", *given, "--format", "json").json
        assert [row["price"] for row in rows] == expected


def test_what_is_given_comes_before_the_fit(fits):
    fit, other = fits[0], replace(TRUE, v0=0.2)
    found = hr.price(other, market=fit, strike=85, spot=78, rate=0.01, dividend=0.02, **PUT).price
    terms = {"spot": 78, "rate": 0.01, "dividend": 0.02, "date": DAY}
    assert found == pytest.approx(hr.price(other, strike=85, **terms, **PUT).price)


def test_one_fits_spot_never_prices_another_stock(fits):
    result = hr.read_book(BOOK, market=fits[0]).price(errors="mark")
    assert ("no fit of BIG" in result.message[0], result.message[1]) == (True, "")
    with pytest.raises(hr.InputError, match="no fit of BIG"):
        hr.price(market=fits[0], underlying="BIG", strike=410, **PUT)
    with pytest.raises(hr.InputError, match=r"2 underlyings \(BIG, XYZ\)"):
        hr.read_book(BOOK, market=fit_of(None, 80.0))
    with pytest.raises(hr.InputError, match="name no underlying"):
        hr.price(market=fits, strike=85, **PUT)
    with pytest.raises(hr.InputError, match="does not say which underlying"):
        hr.read_book(BOOK, market=[fit_of(None, 80.0), fits[1]])


def test_a_row_with_its_own_spot_may_borrow_the_only_fit(fits):
    with pytest.warns(UserWarning, match="BIG kept their own spots"):
        book = hr.read_book(BOOK.assign(Spot=[400, 80]), market=fits[0])
    assert book.price().price[0] == pytest.approx(alone(fits[0], 410, spot=400))


def test_a_name_in_words_is_taken_for_the_fits_with_a_warning(fits):
    with pytest.warns(UserWarning, match="fit of XYZ was taken for Xyz Holdings"):
        book = hr.read_book(BOOK[1:].assign(Underlying="Xyz Holdings"), market=fits[0])
    assert book.price().price == pytest.approx([alone(fits[0], 85)])


def test_the_valuation_date_chooses_among_days(fits):
    first = fits[0]
    later = replace(first, market=replace(first.market, spot=90.0, date=DAY + dt.timedelta(1)))
    assert hr.price(market=[later, first], type="stock", date=DAY).price == 80
    with pytest.warns(UserWarning, match="the latest was used"):
        assert hr.price(market=[later, first], type="stock").price == 90
    with pytest.raises(hr.InputError, match="several fits of XYZ for one day"):
        hr.price(market=[first, first], type="stock")


def test_listed_contracts_take_the_fits_exercise_and_others_get_a_warning():
    fit = fit_of("XYZ", 80.0, "american")
    listed = hr.read_book(pd.DataFrame({"Symbol": ["XYZ261218P85"]}), market=fit)
    assert listed.price().price == pytest.approx([alone(fit, 85, exercise="american")])
    with pytest.warns(UserWarning, match="--exercise"):
        assert hr.read_book(BOOK[1:], market=fit).price().price == pytest.approx([alone(fit, 85)])
    with pytest.warns(UserWarning, match="--exercise"):
        hr.price(market=fit, strike=85, **PUT)
    assert hr.Book(market=fit, strike=85, exercise="european", **PUT).notes == []


@pytest.fixture
def several(tmp_path):
    """Two days of one underlying, one of another, and too few quotes of a third."""
    parts = [
        chain().assign(ticker="XYZ"),
        chain(81.0, days=(36, 106, 197)).assign(ticker="XYZ"),
        chain(400.0).assign(ticker="../BIG"),
        chain(10.0).assign(ticker="THIN")[:4],
    ]
    parts[1][["date", "expiry"]] += dt.timedelta(1)
    pd.concat(parts)[["ticker", *PRICES]].to_csv(tmp_path / "quotes.csv", index=False)
    return tmp_path / "quotes.csv"


def test_each_fits_every_underlying_and_day_and_a_failure_costs_only_itself(cli, several):
    outcome = cli("calibrate", several, "--each", "-o", several.parent / "fits", "--format", "json")
    assert (outcome.status, "THIN 2026-03-04 was not fitted: too few" in outcome.err) == (1, True)
    files = sorted((several.parent / "fits").iterdir())
    stems = ["BIG_2026-03-04", "XYZ_2026-03-04", "XYZ_2026-03-05"]
    assert [path.stem for path in files] == stems
    for path, shown, spot in zip(files, outcome.json, (400, 80, 81), strict=True):
        assert_recovers(fit := hr.load_fit(path))
        assert (fit.market.spot, fit.underlying) == (spot, shown["underlying"])


def test_each_in_python(several):
    with pytest.warns(UserWarning, match="THIN"):
        fits = hr.calibrate_each(several, date=DAY, fixed={"kappa": 1.5})
    assert [(fit.underlying, fit.parameters.kappa) for fit in fits] == [
        ("../BIG", 1.5),
        ("XYZ", 1.5),
    ]
    assert len(hr.calibrate_each(several, underlying="xyz")) == 2


@pytest.mark.parametrize("given", [{"spot": 80}, {"dividend": 0.01}, {"output": "fit.json"}])
def test_each_refuses_what_suits_one_fit_only(cli, several, given):
    assert cli("calibrate", several, "--each", *flags(**given)).refused()


def test_fit_of_format_3_opens_whole():
    fit = hr.load_fit(DATA / "fit-v3.json")
    assert (fit.underlying, fit.to_json()) == ("BBB", (DATA / "fit-v3.json").read_text().strip())


@pytest.mark.parametrize("engine", ["auto", "rb", "fourier", "spectral"])
def test_a_stock_is_worth_its_spot_whatever_the_other_terms(engine):
    terms = {"spot": 80, "strike": 85, "maturity": 1, "rate": 0.03, "dividend": 0.05}
    result = hr.price(TRUE, type=["stock", "call"], greeks=True, engine=engine, **terms)
    stock = result.to_frame().iloc[0]
    assert (stock.price, stock.delta, stock.engine, stock.error_estimate) == (80, 1, "spot", 0)
    assert not stock[["gamma", "vega", "time_decay", "d_rate"]].any()
    assert 0 < result.delta[1] < 1
