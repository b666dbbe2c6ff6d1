"""Synthetic chains, and fits of them, for the tests of readers."""

import datetime as dt
from dataclasses import replace
from functools import cache

import pandas as pd
import pytest

import heston_rb as hr

DAY = dt.date(2026, 3, 4)
TRUE = hr.HestonParameters(v0=0.06, kappa=1.5, theta=0.08, sigma=0.7, rho=-0.6)


def chain(spot=80.0, rate=0.04, dividend=0.0, days=(37, 107, 198, 380), parameters=TRUE):
    """Calls and puts with bids, asks and vols, and the market that made them."""
    strikes = [round(spot * share, 2) for share in (0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15)]
    frame = pd.MultiIndex.from_product(
        [days, strikes, ["call", "put"]], names=["days", "strike", "type"]
    ).to_frame(index=False)
    market = {"spot": spot, "rate": rate, "dividend": dividend}
    terms = {"type": frame.type, "strike": frame.strike, "maturity": frame.days / 365}
    result = hr.price(parameters, engine="fourier", implied_vol=True, **terms, **market)
    return frame.assign(
        expiry=[DAY + dt.timedelta(int(count)) for count in frame.days],
        date=DAY,
        bid=0.99 * result.price,
        ask=1.01 * result.price,
        mid=result.price,
        iv=result.implied_vol,
        **market,
    )


PRICES = ["date", "spot", "rate", "expiry", "strike", "type", "bid", "ask"]


@cache
def fit_of(name, spot, exercise="european"):
    """Without a name for None."""
    fit = hr.calibrate(chain(spot)[PRICES], underlying=name, engine="fourier")
    return replace(fit, exercise=exercise)


def assert_recovers(fit, parameters=TRUE, rel=0.01):
    assert vars(fit.parameters) == pytest.approx(vars(parameters), rel=rel)


def said(fit):
    return " | ".join(fit.warnings)
