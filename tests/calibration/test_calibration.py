"""Fits to real chains, and to synthetic surfaces made by the Fourier engine."""

import datetime as dt
import io
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import EQUITY, EXAMPLES, MARKET, NAMES, flags, shared

import heston_rb as hr
from heston_rb.building.accuracy import CORE_BOX
from heston_rb.files.quotes.reader import QUOTES_LIMIT

TODAY = dt.date(2026, 3, 4)
DAYS, STRIKES = np.array([30, 91, 182, 365, 730]), np.array([1700, 1850, 2000, 2150, 2300])
SETTING = {"spot": 2000.0, "rate": 0.03}


def synthetic(parameters=EQUITY, strikes=STRIKES, dividend=0.01):
    frame = pd.MultiIndex.from_product(
        [DAYS, strikes, ["call", "put"]], names=["days", "strike", "type"]
    ).to_frame(index=False)
    contract = {
        "type": frame.type,
        "strike": frame.strike,
        "maturity": frame.days / 365,
        "dividend": dividend,
    }
    result = hr.price(parameters, engine="fourier", implied_vol=True, **contract, **SETTING)
    expiry = [TODAY + dt.timedelta(int(days)) for days in frame.days]
    return frame.assign(
        expiry=expiry,
        mid=result.price,
        bid=0.99 * result.price,
        ask=1.01 * result.price,
        iv=result.implied_vol,
    )


CHAIN = synthetic()
PRICES = CHAIN[["days", "strike", "type", "bid", "ask"]]
VOLS = synthetic(dividend=0.0).query("type == 'put'")[["days", "strike", "iv"]]
MATRIX = VOLS.pivot(index="strike", columns="days", values="iv")
DATED = CHAIN[["expiry", "strike", "type", "bid", "ask"]]
SYMBOLS = [
    f"XYZ{r.expiry:%y%m%d}{r.type[0].upper()}{r.strike * 1000:08}" for r in CHAIN.itertuples()
]
PAIRS = list(
    zip(
        CHAIN.query("type == 'call'").itertuples(),
        CHAIN.query("type == 'put'").itertuples(),
        strict=True,
    )
)


def text(frame, **options):
    return frame.to_csv(**{"index": False, **options})


def dated(style):
    return text(
        DATED.assign(
            expiry=[day.strftime(style) for day in DATED.expiry], date=TODAY.strftime(style)
        )
    )


def old_cboe_name(r):
    letter = chr(ord("A") + r.expiry.month - 1 + 12 * (r.type == "put"))
    return f"{r.expiry:%y %b} {r.strike}.00 (XYZ{r.expiry:%y%d}{letter}{r.strike}-E)"


NEW_CBOE = "\nXYZ INDEX,Last: 2000.0,Change:  -1.5\n" + (
    '"Date: March 4, 2026 at 4:15 PM EST",Bid: 1999,Ask: 2001\n'
    "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV\n"
    + "".join(
        f"{c.expiry:%a %b %d %Y},X,1,{c.bid},{c.ask},0,{c.strike},X,1,{p.bid},{p.ask},0\n"
        for c, p in PAIRS
    )
)
OLD_CBOE = (
    "XYZ (XYZ INDEX),2000.00,+7.24,\nMar 04 2026 @ 14:03 ET,\n"
    "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n"
    + "".join(
        f"{old_cboe_name(c)},1,0,{c.bid},{c.ask},5,9,{old_cboe_name(p)},1,0,{p.bid},{p.ask},5,9,\n"
        for c, p in PAIRS
    )
)
LAYOUTS = {
    "long": text(PRICES),
    "mids": text(CHAIN[["days", "strike", "type", "mid"]]),
    "synonyms": text(PRICES.set_axis(["DTE", "Strike Price", "C/P", "BID", "Offer"], axis=1))
    .replace("call", "C")
    .replace("put", "p"),
    "semicolons": text(PRICES, sep=";", decimal=","),
    "tabs and thousands": text(PRICES.assign(strike=PRICES.strike.map("{:,}".format)), sep="\t"),
    "iso dates": dated("%Y-%m-%d"),
    "german dates": dated("%d.%m.%Y"),
    "month names": dated("%d-%b-%y"),
    "compact dates": dated("%Y%m%d"),
    "symbols": text(
        CHAIN[["bid", "ask"]].assign(
            contractSymbol=SYMBOLS, lastTradeDate=f"{TODAY} 15:59:00+00:00"
        )
    ),
    "prefixed sides": "days,strike,call bid,call ask,put bid,put ask\n"
    + "".join(f"{c.days},{c.strike},{c.bid},{c.ask},{p.bid},{p.ask}\n" for c, p in PAIRS),
    "new cboe": NEW_CBOE,
    "old cboe": OLD_CBOE,
    "vols": text(VOLS),
    "tenors and percent signs": text(
        VOLS.assign(days=VOLS.days.map("{}D".format), iv=VOLS.iv.map("{:.8%}".format)).rename(
            columns={"days": "tenor"}
        )
    ),
    "percent numbers": text(VOLS.assign(iv=100 * VOLS.iv)),
    "matrix": MATRIX.to_csv(),
    "transposed matrix": MATRIX.T.to_csv(),
    "matrix in years": MATRIX.rename(columns=lambda days: days / 365).to_csv(sep=";", decimal=","),
}


def assert_recovers(fit, parameters=EQUITY):
    assert fit.rmse_vol_fourier < 1e-4
    assert vars(fit.parameters) == pytest.approx(vars(parameters), rel=0.01)


@pytest.fixture
def fitted(tmp_path):
    def fit(content, encoding="utf-8", **options):
        (tmp_path / "quotes.csv").write_text(content, encoding=encoding)
        return hr.calibrate(tmp_path / "quotes.csv", **SETTING | options)

    return fit


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_fit(fitted, name):
    fit = fitted(LAYOUTS[name], min_delta=0, **{"spot": None} if "cboe" in name else {})
    assert_recovers(fit)
    assert fit.quotes_used == 25


def test_frames_workbooks_encodings_and_standard_input(cli, fitted, tmp_path, monkeypatch):
    DATED.to_excel(tmp_path / "quotes.xlsx", index=False)
    for source in (DATED, MATRIX, tmp_path / "quotes.xlsx"):
        assert_recovers(hr.calibrate(source, date=TODAY, **SETTING))
    for encoding in ("utf-16", "utf-8-sig", "cp1252"):
        assert_recovers(fitted(text(PRICES.assign(venue="B\u00f6rse")), encoding))
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(text(PRICES).replace("bid", "Geld").encode()))
    )
    assert (
        cli(
            "calibrate",
            "-",
            "--column",
            "bid=Geld",
            "--min-delta",
            0,
            *flags(**SETTING, format="json"),
        ).json["quotes_used"]
        == 25
    )


@pytest.mark.parametrize(
    ("content", "changes", "flag", "cure"),
    [
        (text(VOLS), {"spot": None}, "--spot", {}),
        (text(VOLS), {"rate": None}, "--rate", {}),
        (text(DATED), {}, "--date", {"date": "2026-03-04"}),
        (dated("%d/%m/%Y"), {}, "--date-order", {"read": hr.ReadOptions(date_order="dmy")}),
        (text(VOLS.assign(iv=10 * VOLS.iv)), {}, "--vol-unit", None),
        (
            text(VOLS.assign(days=VOLS.days // 100 + 1).rename(columns={"days": "maturity"})),
            {},
            "--maturity-unit",
            None,
        ),
        (
            text(VOLS.rename(columns={"iv": "Vola"})),
            {},
            "--column",
            {"read": hr.ReadOptions(columns={"vol": "Vola"})},
        ),
        (MATRIX.to_csv(), {"spot": 20.0}, "--matrix-rows", {}),
        ("days;strike;vol\n30;2,000;20\n", {}, "--decimal", None),
        (text(PRICES[:4]), {}, "too few quotes", None),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(fitted, content, changes, flag, cure):
    with pytest.raises(hr.InputError, match=flag):
        fitted(content, **changes)
    if cure is not None:
        assert_recovers(fitted(content, **cure))


def test_a_file_beyond_the_size_limit_is_refused_unread(cli, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(QUOTES_LIMIT + 1)
    assert cli("calibrate", tmp_path / "huge.csv").refused("50 MB")


def test_bad_quotes_are_dropped_and_counted(fitted):
    bad = (
        "30,1500,put,0,0.1\n30,1510,put,2,1\n-2,2000,put,1,2\n91,1900,put,300,301\n"
        "91,2100,call,2500,2501\n2000,2000,put,300,301\n91,x,put,1,2\n"
    )
    fit = fitted(text(PRICES) + bad, engine="rb", min_delta=0, max_maturity=10, max_outlier=1e9)
    assert_recovers(fit)
    reasons = {
        "zero_bid": 1,
        "crossed": 1,
        "expired": 1,
        "arbitrage": 2,
        "outside_model": 1,
        "unreadable": 1,
    }
    assert fit.quotes_dropped == {**reasons, "in_the_money": 25}


@pytest.mark.parametrize(
    "options",
    [
        {"residual": "price"},
        {"residual": "relative"},
        {"weights": "spread"},
        {"starts": 3},
        {"start": EQUITY},
        {"engine": "fourier"},
        {"fixed": {"kappa": 2.0}},
    ],
)
def test_fit_options_recover_the_parameters(options):
    fit = hr.calibrate(PRICES, **SETTING, **options)
    assert_recovers(fit)
    assert fit.parameters == hr.calibrate(PRICES, **SETTING, **options).parameters


def test_a_robust_loss_ignores_an_outlier():
    spoilt = VOLS.assign(iv=VOLS.iv + 0.03 * (np.arange(25) == 12))
    plain, robust = (
        hr.calibrate(spoilt, **SETTING, loss=loss).parameters for loss in ("linear", "cauchy")
    )
    assert abs(robust.v0 - EQUITY.v0) < abs(plain.v0 - EQUITY.v0) / 10


def test_feller_constraint_binds():
    wild = synthetic(hr.HestonParameters(**{**vars(EQUITY), "sigma": 0.8}))[PRICES.columns]
    p = hr.calibrate(wild, **SETTING, feller=True).parameters
    assert 0.99 < p.sigma**2 / (2 * p.kappa * p.theta) <= 1
    with pytest.raises(hr.InputError, match="Feller"):
        hr.calibrate(wild, **SETTING, feller=True, fixed={"kappa": 1, "theta": 0.04, "sigma": 0.8})


def test_bounds_and_poorly_determined_parameters_are_reported():
    steep = synthetic(hr.HestonParameters(**{**vars(EQUITY), "rho": 0.6}))[PRICES.columns]
    assert any(
        "rho ended on its upper bound" in warning
        for warning in hr.calibrate(steep, engine="rb", **SETTING).warnings
    )
    one_expiry = hr.calibrate(PRICES.query("days == 91"), **SETTING)
    assert any("poorly determined" in warning for warning in one_expiry.warnings)


def test_standard_errors_match_the_scatter_under_noise():
    random = np.random.default_rng(0)
    fits = [
        hr.calibrate(VOLS.assign(iv=VOLS.iv + 1e-3 * random.standard_normal(25)), **SETTING)
        for _ in range(40)
    ]
    for name in NAMES:
        scatter = np.std([getattr(fit.parameters, name) for fit in fits])
        assert 0.6 < np.mean([fit.standard_errors[name] for fit in fits]) / scatter < 1.6


def test_random_surfaces_are_refitted_from_the_default_start():
    random, refitted = np.random.default_rng(1), 0
    for _ in range(100):
        parameters = hr.HestonParameters(
            **{name: random.uniform(*CORE_BOX[name]) for name in NAMES}
        )
        surface = synthetic(parameters, np.linspace(1600, 2400, 9), 0.0).query("type == 'put'")
        fit = hr.calibrate(surface[["days", "strike", "iv"]], **SETTING)
        refitted += max(fit.rmse_vol, fit.rmse_vol_fourier) <= 5e-4
    assert refitted >= 98


def test_dax(cli, tmp_path):
    outcome = cli(
        "calibrate",
        shared("quotes/dax_2002-07-05.csv"),
        *flags(format="json", output=tmp_path / "fit.json", plot=tmp_path / "fit.png"),
    )
    fit = outcome.json
    assert (fit["engine"], fit["quotes_used"], fit["quotes_dropped"], fit["warnings"]) == (
        "rb",
        104,
        {},
        [],
    )
    quotes = fit["quotes"]
    contract = {
        name: quotes[name] for name in ("type", "spot", "strike", "maturity", "rate", "dividend")
    }
    vols = hr.price(
        hr.load_fit(tmp_path / "fit.json").parameters,
        engine="fourier",
        implied_vol=True,
        **contract,
    ).implied_vol
    assert np.sqrt(np.mean((vols - quotes["market_vol"]) ** 2)) == pytest.approx(
        fit["rmse_vol_fourier"]
    )
    assert 0.01321 <= fit["rmse_vol_fourier"] <= 0.01325
    assert (tmp_path / "fit.png").exists()
    matrix = cli(
        "calibrate", shared("quotes/dax_2002-07-05_matrix.csv"), "--spot", 4468.17, "--rate", 0.036
    )
    assert "104 european quotes used" in matrix.out


def test_the_rb_engine_builds_a_local_american_model_once(tmp_path, monkeypatch):
    heard, quotes = [], PRICES.query("180 < days < 400")
    monkeypatch.setattr("heston_rb.calibration.local_model.cache_directory", lambda _: tmp_path)
    options = {"exercise": "american", "engine": "rb", "progress": heard.append, **SETTING}
    fit = hr.calibrate(quotes, fixed={"kappa": 2.0}, **options)
    assert (fit.engine, bool(heard), fit.rmse_vol < 0.005) == ("rb", True, True)
    terms = ("type", "spot", "strike", "maturity", "rate", "dividend")
    contracts = {name: fit.quotes[name] for name in terms}
    exact = hr.price(fit.parameters, exercise="american", engine="fem", **contracts).price
    assert (np.abs(exact - fit.quotes["model_price"]) <= fit.quotes["error_estimate"]).all()
    heard.clear()
    assert hr.calibrate(quotes, fixed={"kappa": 2.0}, **options).parameters == fit.parameters
    assert not heard


def test_american_quotes_recover_their_parameters(stored_model):
    grid = pd.MultiIndex.from_product(
        [[190, 270, 360], range(80, 125, 5), ["call", "put"]], names=["days", "strike", "type"]
    ).to_frame(index=False)
    market = {"spot": 100.0, "rate": 0.04, "dividend": 0.02}
    mids = hr.price(
        EQUITY,
        type=grid.type,
        strike=grid.strike,
        maturity=grid.days / 365,
        exercise="american",
        engine="fem",
        **market,
    ).price
    american, european = (
        hr.calibrate(grid.assign(mid=mids), **market, **options)
        for options in ({"exercise": "american", "model": stored_model}, {})
    )
    assert american.rmse_vol < min(2e-4, european.rmse_vol)
    assert vars(american.parameters) == pytest.approx(vars(EQUITY), rel=0.03)
    forwards = [
        (expiry["forward"], 100 * np.exp(0.02 * expiry["maturity"])) for expiry in american.expiries
    ]
    np.testing.assert_allclose(*np.transpose(forwards), rtol=1e-4)


def test_a_total_row_is_dropped_and_a_bare_header_refused(cli, tmp_path):
    text, path = (EXAMPLES / "quotes.csv").read_text(), tmp_path / "quotes.csv"
    path.write_text(f"{text}Total,5600,1.68,,5600,,300,310,\n")
    fit = hr.calibrate(path)
    assert fit.parameters == hr.calibrate(EXAMPLES / "quotes.csv").parameters
    assert fit.quotes_dropped["unreadable"] == 1
    path.write_text(text.splitlines()[0])
    assert cli("calibrate", path).refused("no rows")


@pytest.mark.parametrize("damaged", ["", "#DIV/0!", "about 3M"])
@pytest.mark.parametrize(("label", "lost"), [("3M", 5), ("80", 4)])
def test_vols_under_a_damaged_matrix_label_are_counted(tmp_path, damaged, label, lost):
    strikes, tenors = [80, 90, 100, 110, 120], {"3M": 0.25, "6M": 0.5, "1Y": 1.0, "2Y": 2.0}
    contract = {"strike": np.array(strikes)[:, None], "maturity": list(tenors.values()), **MARKET}
    vols = hr.price(EQUITY, type="call", implied_vol=True, **contract).implied_vol
    frame = pd.DataFrame(vols, list(map(str, strikes)), list(tenors))
    frame.rename(index={label: damaged}, columns={label: damaged}).to_csv(tmp_path / "matrix.csv")
    fit = hr.calibrate(tmp_path / "matrix.csv", **MARKET)
    assert (fit.quotes_dropped, fit.quotes_used) == ({"unreadable": lost}, 20 - lost)
    assert fit.rmse_vol < 1e-4
