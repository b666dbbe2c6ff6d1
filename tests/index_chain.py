"""A synthetic chain on an index, made by the Fourier engine, and what a fit of it must give."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from helpers import EQUITY

import heston_rb as hr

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


def assert_recovers(fit, parameters=EQUITY):
    assert fit.rmse_vol_fourier < 1e-4
    assert vars(fit.parameters) == pytest.approx(vars(parameters), rel=0.01)
