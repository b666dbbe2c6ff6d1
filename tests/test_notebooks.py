"""Objects print as short summaries or HTML, draw themselves, and become frames."""

import copy
import dataclasses
import pickle
import shutil
from xml.etree import ElementTree

import nbformat
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from helpers import DATA, EQUITY, EXAMPLES, MARKET, quantlib_model, quantlib_price
from nbclient import NotebookClient

import heston_rb as hr

PUTS = {"type": "put", "maturity": 1, **MARKET}
CASH = {0.15: 1.5, 0.4: 1.5}


@pytest.fixture(scope="module")
def fits():
    return {
        "plain": hr.calibrate(EXAMPLES / "quotes.csv"),
        "cash": hr.calibrate(EXAMPLES / "quotes.csv", cash_dividends=CASH),
        "leverage": hr.calibrate(EXAMPLES / "skewed.csv", leverage=True, mixing=0.5),
        **{f"format {n}": hr.load_fit(DATA / f"fit-v{n}.json") for n in (1, 2, 3, 4, 5)},
    }


def test_everything_prints_a_short_summary(fits, stored_model):
    fit, many = fits["leverage"], hr.Book(strike=np.linspace(80, 120, 1000), **PUTS)
    risk = many.revalue(EQUITY, scenarios=hr.Scenarios(spot=np.linspace(-0.1, 0.1, 40)))
    expected = [
        *((each, "RMSE") for each in fits.values()),
        (fit.market, "5 times"),
        (fit.vol_surface(), "5 by 21"),
        (stored_model, "european, american, barrier"),
        (many, "put 120"),
        (many.price(EQUITY, greeks=True), "of 1,000 rows"),
        (hr.Book(strike=[], **PUTS).price(EQUITY), "0 prices"),
        (hr.Book(strike=[90, -1], **PUTS), "row 1: strike = -1"),
        (hr.read_book(EXAMPLES / "book.csv"), "american put 105"),
        (risk, f"{risk.total().pnl.min():,.1f}"),
        (risk.total(), "40 scenarios"),
        (hr.Payoff([0, 1], [2, 3]), "2 points"),
    ]
    for value, words in expected:
        text = repr(value)
        assert words in text
        assert len(text.splitlines()) < 30
        assert max(map(len, text.splitlines())) <= (80 if "\n" in text else 240)
        assert "error_indicator " not in text or value is stored_model


def html_tables(value):
    """The cells of each table. The parser refuses what is not well formed."""
    page = ElementTree.fromstring(value._repr_html_())
    tags = {element.tag for element in page.iter()}
    assert tags <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    return [
        [[cell.text or "" for cell in row] for row in table.iter("tr")]
        for table in page.iter("table")
    ]


def test_a_notebook_gets_tables_with_the_cells_of_the_summary(fits):
    fit, book = fits["leverage"], hr.Book(strike=np.linspace(80, 120, 1000), **PUTS)
    note = hr.Book(type="note", strike=100, maturity=1, buffer=0.1, **MARKET)
    risk = book.revalue(EQUITY, scenarios=hr.Scenarios(spot=[-0.1, 0.1]))
    surface = fit.vol_surface([90, 100], [0.5])
    for value in (fit, surface, fit.surface(), book, book.price(EQUITY, greeks=True), risk):
        heading, *rows = html_tables(value)[0]
        assert 0 < len(rows) < 30
        assert {len(row) for row in rows} == {len(heading)}
    assert html_tables(surface) == [[line.split() for line in repr(surface).splitlines()[1:]]]
    assert "loss" in note.chances(EQUITY)._repr_html_()
    assert "<" not in repr(book)


def test_users_text_stays_text_in_a_notebook(fits):
    text = '<img src=x onerror="alert(1)">&\0' + "0"
    shown = text.replace("\0", "?")
    strikes = pd.Series([90.0, 100.0], index=[text, "</table>"])
    book = hr.Book(strike=strikes, **PUTS)
    risk = book.revalue(EQUITY, scenarios=hr.Scenarios(spot=[0.1], scenario=[text]))
    for value in (book, book.price(EQUITY), risk):
        assert shown in html_tables(value)[0][1]
    fit = dataclasses.replace(fits["plain"], underlying=text, warnings=[text])
    assert len(html_tables(fit)) == 1
    assert fit._repr_html_().count("&lt;img") == 2


@pytest.mark.parametrize(
    ("name", "words"), [("morning", "value at risk at 99%"), ("reduction", "'place': 0.58")]
)
def test_the_example_notebooks_run_without_a_warning(name, words, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    notebook = nbformat.read(tmp_path / f"{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if "Warning" in output.get("text", "")] == []
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    assert words in str(outputs).replace("\\'", "'")


def test_a_summary_names_contracts_as_they_were_stated():
    """Neither of these is priced as what it is."""
    terms = {"exercise": ["american", "european"], "upper": [np.inf, 90], "knock": ["out", "in"]}
    strikes = pd.Series([100, 105], index=["first", "second"])
    text = repr(
        hr.price(EQUITY, type="call", spot=100, strike=strikes, maturity=1, rate=0, **terms)
    )
    assert "first   american call 100" in text
    assert "second  call 105, in at 90" in text


def test_a_summary_says_nothing_of_the_rows_that_it_leaves_out():
    cash = [{0.5: 1.25}, *[{0.5: 2.25}] * 19]
    assert "row 1 to 4, 15 to 19: cash" in repr(hr.Book(strike=100, cash_dividends=cash, **PUTS))


def test_a_frame_has_the_contract_and_parameters_of_each_price():
    sets = dataclasses.replace(EQUITY, v0=np.array([[0.04], [0.09]]))
    result = hr.price(sets, strike=[90, -1, 110], errors="mark", **PUTS)
    frame = result.to_frame(contracts=True)
    assert frame[["v0", "strike"]].to_numpy().tolist() == [
        [v0, strike] for v0 in (0.04, 0.09) for strike in (90, -1, 110)
    ]
    assert frame.price.isna().tolist() == [False, True, False] * 2
    assert list(frame.columns[-7:]) == list(result.to_frame().columns)


@pytest.mark.parametrize("name", ["book.csv", "positions.csv", "exotics.csv"])
def test_a_frame_with_its_contracts_is_a_book_with_the_same_prices(fits, name):
    table = pd.read_csv(EXAMPLES / name)
    book = hr.read_book(table, market=None if name == "book.csv" else fits["plain"])
    frame = book.price().to_frame(contracts=True)
    again = hr.read_book(frame.loc[:, :"rho"]).price()
    np.testing.assert_allclose(again.price, frame.price, rtol=1e-9)
    assert again.index.equals(frame.index)


def test_a_frame_that_cannot_hold_all_is_not_read_as_less(fits):
    for result in (
        hr.price(EQUITY, payoff=np.sqrt, maturity=1, **MARKET),
        hr.price(fits["leverage"].parameters, strike=100, **PUTS),
    ):
        with pytest.raises(hr.InputError):
            hr.read_book(result.to_frame(contracts=True).loc[:, :"price"]).price()


def test_a_result_is_still_just_its_fields_and_can_be_pickled():
    result = hr.price(EQUITY, payoff=lambda spot: spot, maturity=[1, 2], **MARKET)
    assert list(vars(result)) == [field.name for field in dataclasses.fields(result)]
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert other.to_frame(contracts=True).equals(result.to_frame(contracts=True))
    changed = dataclasses.replace(result, price=np.array([1.0, 2.0]))
    assert "2 prices" in repr(changed)
    with pytest.raises(hr.InputError, match="no contracts"):
        changed.to_frame(contracts=True)


def test_the_vol_surface_is_quantlibs(fits):
    fit = fits["plain"]
    market = fit.market
    surface = fit.vol_surface(["80%", 100, 125], ["73D", 2.0])
    assert (surface.strike[1].tolist(), surface.maturity[:, 0].tolist()) == (
        [80, 100, 125],
        [0.2, 2],
    )
    for strike, years, vol in zip(
        surface.strike.flat, surface.maturity.flat, surface.vol.flat, strict=True
    ):
        row = hr.price(market=fit, type="call", strike=strike, maturity=years).to_frame(
            contracts=True
        )
        rate, dividend = row.rate[0], row.dividend[0]
        engine = ql.AnalyticHestonEngine(
            quantlib_model(fit.parameters, market.spot, rate, dividend)
        )
        price = quantlib_price(engine, "call", strike, round(365 * years))
        forward, discount = market.spot * np.exp((rate - dividend) * years), np.exp(-rate * years)
        black = ql.blackFormula(ql.Option.Call, strike, forward, vol * years**0.5, discount)
        assert black == pytest.approx(price, rel=1e-6)
    assert surface.to_frame().loc[2.0, 125] == surface.vol[1, 2]


@pytest.mark.parametrize("name", ["plain", "cash", "leverage", "format 1", "format 2"])
def test_the_vol_surface_goes_through_the_fitted_vols(fits, name):
    quotes = pd.DataFrame(fits[name].quotes)
    quotes = quotes[quotes.maturity == quotes.maturity.max()]
    surface = fits[name].vol_surface(quotes.strike, quotes.maturity.max())
    np.testing.assert_allclose(surface.vol[0], quotes.model_vol, atol=2e-4)
    assert (surface.error_estimate < 2e-4).all()


@pytest.mark.parametrize(
    ("grid", "word"),
    [
        (([-1], [1]), "strike"),
        (([100], ["soon"]), "maturity"),
        (([], [1]), "strikes"),
        (([100], [[1]]), "maturities"),
    ],
)
def test_a_bad_grid_is_refused(fits, grid, word):
    with pytest.raises(hr.InputError, match=word):
        fits["plain"].vol_surface(*grid)


def test_a_surface_shows_strikes_that_read_the_same(fits):
    heading = repr(fits["plain"].vol_surface([100, 100.00001, 110], [0.5])).splitlines()[1]
    assert heading.split() == ["days", "100", "100", "110"]


def test_a_vol_that_the_price_does_not_give_is_missing(fits):
    vols = fits["leverage"].vol_surface([100, 400], [0, 0.05]).vol
    assert np.isnan(vols).tolist() == [[True, True], [False, True]]


@pytest.mark.parametrize("name", ["format 1", "leverage"])
def test_a_fitted_smile_is_drawn_as_the_models_curve(fits, name):
    fit = fits[name]
    strikes, vols = fit.plot().axes[2].lines[1].get_data()
    exact = fit.vol_surface(strikes, fit.expiries[1]["maturity"]).vol[0]
    assert len(strikes) > 5 * fit.expiries[1]["quotes"]
    np.testing.assert_allclose(vols, 100 * exact, atol=0.03)


def test_a_drawn_smile_has_what_cash_dividends_add(fits):
    quotes = pd.DataFrame(fits["cash"].quotes).sort_values("strike")
    quotes = quotes[quotes.maturity == quotes.maturity.max()]
    curve = fits["cash"].plot().axes[-2].lines[1].get_data()
    np.testing.assert_allclose(np.interp(quotes.strike, *curve), 100 * quotes.model_vol, atol=0.01)


def test_a_pnl_is_shown_down_to_its_estimate():
    put = hr.Book(strike=100, exercise="american", **PUTS)
    risk = put.revalue(EQUITY, scenarios=hr.Scenarios(spot=-0.05))
    _, pnl, _ = repr(risk).splitlines()[-1].split()
    assert 1 <= risk.error_estimate.item() * 10 ** len(pnl.partition(".")[2]) < 10


def test_a_risk_is_drawn_as_suits_its_scenarios(tmp_path):
    today, later = (hr.calibrate_each(EXAMPLES / f"two_chains{s}.csv") for s in ("", "_later"))
    book = hr.read_book(EXAMPLES / "statement.csv", market=today)
    ladder = book.revalue(scenarios=hr.Scenarios(spot=[0.1, 0, -0.1], vol=[[0], [0.02]]))
    moves, pnl = ladder.plot().axes[0].lines[1].get_data()
    assert (list(moves), list(pnl)) == ([10, 0, -10], list(ladder.total().pnl[3:]))
    for stresses in ({"spot": [0, 0.1, -0.1]}, {"spot": [-0.1, 0.1], "vol": [0.02, 0]}):
        figure = book.revalue(scenarios=hr.Scenarios(**stresses)).plot()
        assert figure.axes[0].get_ylabel() == "scenarios"
    figure = book.revalue(against=later).plot(tmp_path / "parts.svg")
    assert "by its causes" in (tmp_path / "parts.svg").read_text()
    assert figure._repr_png_().startswith(b"\x89PNG")
