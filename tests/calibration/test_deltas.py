"""Surfaces by delta. QuantLib's calculator places their strikes."""

import math
from functools import cache

import pandas as pd
import pytest
import QuantLib as ql
from synthetic import TRUE, assert_recovers, said

import heston_rb as hr

MARKET = {"spot": 1.25, "rate": 0.05, "dividend": 0.03}
TENORS = {"2M": 1 / 6, "6M": 0.5, "1Y": 1.0, "2Y": 2.0}
DELTAS = {
    "forward": ql.DeltaVolQuote.Fwd,
    "spot": ql.DeltaVolQuote.Spot,
    "forward-adjusted": ql.DeltaVolQuote.PaFwd,
    "spot-adjusted": ql.DeltaVolQuote.PaSpot,
}
ATMS = {
    "delta-neutral": ql.DeltaVolQuote.AtmDeltaNeutral,
    "forward": ql.DeltaVolQuote.AtmFwd,
    "spot": ql.DeltaVolQuote.AtmSpot,
}


def vol_at(delta, maturity, convention, atm):
    """The strike depends on the vol, so the two are renewed in turn."""
    discounts = [math.exp(-MARKET[name] * maturity) for name in ("rate", "dividend")]
    right, vol = ql.Option.Call if delta >= 0 else ql.Option.Put, 0.25
    for _ in range(12):
        calculator = ql.BlackDeltaCalculator(
            right, DELTAS[convention], MARKET["spot"], *discounts, vol * math.sqrt(maturity)
        )
        strike = calculator.strikeFromDelta(delta) if delta else calculator.atmStrike(ATMS[atm])
        terms = {"type": "put", "strike": strike, "maturity": maturity, **MARKET}
        vol = float(hr.price(TRUE, engine="fourier", implied_vol=True, **terms).implied_vol)
    return 100 * vol


@cache
def surface(convention="forward", atm="delta-neutral"):
    pillars = {"10P": -0.1, "25P": -0.25, "ATM": 0, "25C": 0.25, "10C": 0.1}
    vols = {
        label: [vol_at(delta, maturity, convention, atm) for maturity in TENORS.values()]
        for label, delta in pillars.items()
    }
    return pd.DataFrame(vols, index=pd.Index(TENORS, name="Tenor"))


def reversals(s):
    quoted = {"ATM Vol": s.ATM}
    for delta in (25, 10):
        call, put = s[f"{delta}C"], s[f"{delta}P"]
        quoted |= {f"RR {delta}D": call - put, f"{delta}d Fly": (call + put) / 2 - s.ATM}
    return pd.DataFrame(quoted)


def listed(s):
    return s.reset_index().melt("Tenor", var_name="Pillar", value_name="Implied Vol")


def labelled(*labels, corner="Tenor"):
    return lambda s: s.set_axis(labels, axis=1).rename_axis(corner)


LAYOUTS = {
    "pillars": labelled("10D Put", "25D Put", "DN", "25D Call", "10D Call"),
    "signed": labelled("-10", "-25", "50", "25", "10", corner="Delta"),
    "like days": labelled("90D", "75D", "50D", "25D", "10D"),
    "bare numbers": labelled(90, 75, 50, 25, 10),
    "fractions": labelled(0.9, 0.75, 0.5, 0.25, 0.1, corner="Term \\ Delta"),
    "put deltas": labelled(10, 25, 50, 75, 90, corner="Put delta"),
    "reversals": reversals,
    "down the side": lambda s: reversals(s).T,
    "numbers down the side": lambda s: labelled(90, 75, 50, 25, 10)(s).T.rename_axis("Delta"),
    "bids and asks": lambda s: (s - 0.2).add_suffix(" Bid").join((s + 0.2).add_suffix(" Ask")),
    "a list of labels": lambda s: listed(reversals(s)).set_index("Tenor"),
    "a list of numbers": lambda s: (
        listed(labelled(-10, -25, 50, 25, 10)(s))
        .rename(columns={"Pillar": "Delta"})
        .set_index("Tenor")
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_fit_and_names_its_convention(tmp_path, layout):
    LAYOUTS[layout](surface()).to_csv(tmp_path / "surface.csv")
    fit = hr.calibrate(tmp_path / "surface.csv", **MARKET)
    assert_recovers(fit)
    assert (fit.quotes_used, "forward deltas" in said(fit)) == (20, True)


@pytest.mark.parametrize(
    ("convention", "atm"),
    [("spot", "forward"), ("forward-adjusted", "spot"), ("spot-adjusted", "delta-neutral")],
)
def test_conventions(cli, tmp_path, convention, atm):
    surface(convention, atm).to_csv(path := tmp_path / "surface.csv")
    stated = ["--delta-convention", convention, "--atm-convention", atm]
    market = [f"--{name}={value}" for name, value in MARKET.items()]
    assert cli("calibrate", path, *stated, *market, "-o", tmp_path / "fit.json").status == 0
    assert (
        hr.load_fit(tmp_path / "fit.json").rmse_vol
        < 3e-5
        < 3e-4
        < hr.calibrate(path, **MARKET).rmse_vol
    )


def test_numbers_that_could_be_strikes_are_asked_about():
    grid, market = LAYOUTS["bare numbers"](surface()), MARKET | {"spot": 50}
    with pytest.raises(hr.InputError, match="could be deltas or strikes"):
        hr.calibrate(grid, **market)
    assert_recovers(hr.calibrate(grid, **market, read=hr.ReadOptions(delta_convention="forward")))
    as_strikes = hr.ReadOptions(delta_convention="none", matrix_rows="maturities")
    assert 75 in hr.calibrate(grid, **market, read=as_strikes).quotes["strike"]


def test_strikes_around_fifty_and_days_stay_what_they_are():
    strikes, days = [40, 45, 50, 55, 60], [10, 25, 50, 75, 90]
    terms = {"type": "put", "strike": [[k] for k in strikes], "maturity": [f"{d}D" for d in days]}
    market = MARKET | {"spot": 50}
    vols = hr.price(TRUE, engine="fourier", implied_vol=True, **terms, **market).implied_vol
    grid = pd.DataFrame(vols, pd.Index(strikes, name="K"), terms["maturity"])
    for frame in (grid, grid.T):
        assert hr.calibrate(frame, **market).rmse_vol < 1e-4
    with pytest.raises(hr.InputError, match="quoted by strike"):
        hr.calibrate(grid, **market, read=hr.ReadOptions(atm_convention="forward"))
