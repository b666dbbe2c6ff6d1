"""Chains as downloaded, and markets far from the shipped model."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from blind_spots import judges
from helpers import DATA, EQUITY, EXAMPLES, flags, real_quotes, without_fenicsx

import heston_rb as hr

AAPL, TSLA = {"spot": 256.8, "rate": 0.04}, {"spot": 214.44, "rate": 0.04}


def chain(parameters=EQUITY, strikes=range(80, 125, 5), **terms):
    """Synthetic calls and puts."""
    frame = pd.MultiIndex.from_product(
        [[45, 120, 270, 540], strikes, ["call", "put"]], names=["days", "strike", "type"]
    ).to_frame(index=False)
    contract = {"type": frame.type, "strike": frame.strike, "maturity": frame.days / 365}
    market = {"spot": 100, "rate": 0.04, "tolerance": 1e-5} | terms
    return frame.assign(mid=hr.price(parameters, **contract, **market).price)


def assert_recovers(fit, rel=0.02):
    assert vars(fit.parameters) == pytest.approx(vars(EQUITY), rel=rel)


@pytest.mark.parametrize(
    ("name", "facts", "quotes", "vol_points"),
    [
        ("cboe_spx_2026-03-13.csv", {}, 720, 0.27),
        ("cboe_spx_2011-01-24.csv", {}, 674, 1.79),
        ("yfinance_spx_2026-03-16.csv", {"rate": 0.037}, 1285, 1.8),
        ("yfinance_aapl_2025-10-06.csv", AAPL, 684, 1.84),
        ("yahoo_tsla_2022-10-24.csv", TSLA, 1200, 2.9),
        ("deribit_btc_2020-05-21.csv", {}, 70, 3.7),
    ],
)
def test_real_files_keep_their_quotes_and_fit(name, facts, quotes, vol_points):
    fit = hr.calibrate(real_quotes(f"{name}"), **facts)
    assert fit.quotes_used >= 0.8 * quotes
    assert 100 * fit.rmse_vol_fourier <= 1.15 * vol_points


def test_real_american_chains_need_no_fenicsx(tmp_path):
    source = real_quotes("yahoo_tsla_2022-10-24.csv")
    arguments = flags(**TSLA, exercise="american", output=tmp_path / "fit.json")
    assert without_fenicsx("calibrate", source, *arguments).returncode == 0
    fit = hr.load_fit(tmp_path / "fit.json")
    assert fit.engine == "spectral"
    assert fit.rmse_vol <= 1.1 * hr.calibrate(source, **TSLA).rmse_vol


def test_each_price_of_an_american_fit_is_within_its_estimate_of_finite_elements():
    fit = hr.calibrate(real_quotes("yfinance_aapl_2025-10-06.csv"), exercise="american", **AAPL)
    terms = ("type", "spot", "strike", "maturity", "rate", "dividend")
    quotes = pd.DataFrame(fit.quotes)
    calls, puts = quotes[quotes.type == "call"], quotes[quotes.type == "put"]
    # Such a yield makes exercise pay only above ten times the strike, so Fourier is exact.
    assert (calls.dividend < calls.rate / 10).all()
    exact = hr.price(fit.parameters, engine="fourier", **{name: calls[name] for name in terms})
    assert (np.abs(exact.price - calls.model_price) <= calls.error_estimate).all()

    americans = {name: puts[name] for name in terms} | {"exercise": "american"}
    exact = hr.price(fit.parameters, engine="fem", tolerance=2e-5, **americans)
    # A few estimates are below the error of fem's finest mesh. A still finer one judges those.
    doubted = puts[~(np.abs(exact.price - puts.model_price) <= puts.error_estimate)]
    assert len(doubted) <= 3
    for _, put in doubted.iterrows():
        american = {name: put[name] for name in terms} | {"exercise": "american"}
        finer = judges.two_solves(fit.parameters, american).price.item() * put.strike
        assert abs(finer - put.model_price) <= put.error_estimate
    assert fit.rmse_vol < 0.02


def test_markets_from_calm_to_wild_are_refitted():
    random, refitted = np.random.default_rng(5), 0
    for _ in range(200):
        vol = np.exp(random.uniform(np.log(0.05), np.log(1.5)))
        parameters = hr.HestonParameters(
            v0=vol**2,
            kappa=random.uniform(0.3, 8),
            theta=(vol * random.uniform(0.7, 1.4)) ** 2,
            sigma=vol * random.uniform(0.5, 5),
            rho=random.uniform(-0.95, 0.7),
        )
        strikes = 100 * np.exp(vol * np.linspace(-0.9, 0.9, 9))
        quotes = chain(parameters, strikes, engine="fourier", tolerance=None)
        refitted += hr.calibrate(quotes, spot=100, rate=0.04).rmse_vol_fourier <= 2e-4
    assert refitted >= 198


def test_parity_gives_the_forward_and_the_discount():
    assert_recovers(hr.calibrate(chain(dividend=0.02)))


def test_one_of_several_days_and_underlyings():
    ours = chain().assign(ticker="ABC", date="2026-01-05")
    others = [
        ours.assign(mid=2 * ours.mid, **change)
        for change in ({"ticker": "XYZ"}, {"date": "2026-01-06"})
    ]
    mixed, facts = pd.concat([ours, *others]), {"spot": 100, "rate": 0.04}
    with pytest.raises(hr.InputError, match=r"ABC.*XYZ.*--underlying"):
        hr.calibrate(mixed, date="2026-01-05", **facts)
    assert_recovers(hr.calibrate(mixed, date="2026-01-05", underlying="ABC", **facts))


def test_american_quotes_with_dividends_go_from_a_chain_to_an_exotic(cli, tmp_path):
    market = {"cash_dividends": {0.2: 1.0, 0.7: 1.0}, "rate_curve": {0.5: 0.05, 1.5: 0.04}}
    quotes = chain(exercise="american", **market).assign(style="American")
    fit = hr.calibrate(quotes, spot=100, **market)
    assert (fit.exercise, fit.engine) == ("american", "spectral")
    assert_recovers(fit)
    fit.save(tmp_path / "fit.json")
    exotic = {"type": "call", "strike": 100, "maturity": 1, "upper": 130}
    (row,) = cli("price", *flags(market=tmp_path / "fit.json", format="json", **exotic)).json
    assert row["price"] == pytest.approx(
        hr.price(EQUITY, spot=100, **exotic, **market).price, abs=0.03
    )


def test_early_exercise_in_a_silent_file_is_noticed():
    fit = hr.calibrate(chain(exercise="american", strikes=range(70, 140, 5)), spot=100, rate=0.04)
    assert any("--exercise american" in warning for warning in fit.warnings)


def test_fit_of_format_2_opens_whole():
    text = (DATA / "fit-v2.json").read_text()
    assert hr.load_fit(DATA / "fit-v2.json").to_json() == text.strip()
    assert hr.calibrate(EXAMPLES / "quotes.csv").market.spot == 100


def test_a_file_without_expiries_needs_the_flag_and_one_with_several_is_narrowed():
    quotes, facts = chain(), {"spot": 100, "rate": 0.04, "fixed": {"kappa": EQUITY.kappa}}
    one = quotes[quotes.days == 120].drop(columns="days")
    with pytest.raises(hr.InputError, match="--expiry"):
        hr.calibrate(one, **facts)
    with pytest.raises(hr.InputError, match="--date"):
        hr.calibrate(quotes, expiry="2026-05-05", **facts)
    for source in (one, quotes):
        fit = hr.calibrate(source, expiry="2026-05-05", date="2026-01-05", **facts)
        assert [expiry["maturity"] for expiry in fit.expiries] == [120 / 365]
        assert fit.rmse_vol < 1e-3


def test_strikes_in_thousandths_are_scaled_with_a_warning():
    quotes = chain()
    fit = hr.calibrate(quotes.assign(strike=1000 * quotes.strike), spot=100, rate=0.04)
    assert_recovers(fit)
    assert any("1,000 times" in warning for warning in fit.warnings)


def test_a_zip_holds_one_file_beside_those_of_macos(tmp_path):
    path = tmp_path / "quotes.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("__MACOSX/._quotes.csv", "resource fork")
        archive.writestr("quotes.csv", chain().to_csv(index=False))
    assert_recovers(hr.calibrate(path, spot=100, rate=0.04))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more.csv", chain().to_csv(index=False))
    with pytest.raises(hr.InputError, match=r"quotes\.zip"):
        hr.calibrate(path, spot=100, rate=0.04)


def test_two_expiries_give_the_spot():
    quotes = chain()
    fit = hr.calibrate(quotes[quotes.days < 200], rate=0.04)
    assert fit.market.spot == pytest.approx(100, abs=1e-3)


def test_filters_that_leave_one_expiry_say_so():
    quotes = chain(strikes=range(80, 122, 2)).query("days > 200").replace({"days": {540: 1200}})
    fit = hr.calibrate(quotes, spot=100, rate=0.04)
    assert len(fit.expiries) == 1
    assert any("one expiry" in warning for warning in fit.warnings)


def test_symbols_are_found_under_any_header():
    quotes = chain()
    expiries = (pd.Timestamp("2026-01-05") + pd.to_timedelta(quotes.days, "D")).dt.strftime(
        "%y%m%d"
    )
    rights, strikes = quotes.type.str[0].str.upper(), (1000 * quotes.strike).map("{:08d}".format)
    listed = pd.DataFrame({"thing": "ABC" + expiries + rights + strikes, "mid": quotes.mid})
    assert_recovers(hr.calibrate(listed, spot=100, rate=0.04, date="2026-01-05"))


def test_a_matrix_takes_dated_expiries_and_the_spot_from_its_side(tmp_path):
    days, strikes = np.array([45, 120, 270, 540]), np.arange(80, 125, 5)
    terms = {"type": "call", "spot": 100, "strike": strikes, "maturity": days[:, None] / 365}
    vols = hr.price(EQUITY, **terms, rate=0.04, engine="fourier", implied_vol=True).implied_vol
    side = {"expiry": np.datetime64("2026-01-05") + days, "spot": 100, "rate": 0.04}
    pd.DataFrame(side).join(pd.DataFrame(vols, columns=strikes)).to_csv(
        path := tmp_path / "matrix.csv", index=False
    )
    assert_recovers(hr.calibrate(path, date="2026-01-05"))


def test_premiums_are_taken_off_where_only_the_fitted_curves_make_exercise_pay():
    """The yield steps at an ex-date. Under one flat yield, these calls would have no premium."""
    source, day = real_quotes("optionsdx_aapl_2016-04.txt.gz"), {"date": "2016-04-05"}
    fit = hr.calibrate(source, rate=0.004, exercise="american", leverage=True, **day)
    assert fit.inside_spread > 0.97
