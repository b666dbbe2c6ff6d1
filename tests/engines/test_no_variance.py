"""The limit in which the spot follows its forward."""

import pytest
from helpers import (
    MARKET,
    on,
)

import heston_rb as hr

BOTH = pytest.mark.parametrize("engine", ["spectral", "fem"])


@BOTH
@pytest.mark.parametrize(
    "style",
    [
        {
            "type": "put",
            "exercise": "american",
            "rate": 0.02,
            "dividend": 0.1,
            "strike": 300.0,
            "maturity": 30.0,
        },
        {"type": "call", "upper": 103.0, "rebate": 5.0, "rate": 0.08},
        {
            "type": "call",
            "exercise": "american",
            "strike": 90.0,
            "cash_dividends": {-1: 1},
            "dividend": 0.0,
        },
    ],
)
def test_greeks_without_variance_match_differences(engine, style):
    still = hr.HestonParameters(v0=0, kappa=1, theta=0, sigma=0, rho=0)
    contract = {**MARKET, "strike": 100.0, "maturity": 1.0, **style}
    result = on(engine)(still, greeks=True, **contract)
    for greek, name, sign in (
        ("delta", "spot", 1),
        ("d_rate", "rate", 1),
        ("time_decay", "maturity", -1),
    ):
        up, down = (
            on(engine)(still, **{**contract, name: contract[name] + h}).price for h in (1e-6, -1e-6)
        )
        assert getattr(result, greek) == pytest.approx(sign * (up - down) / 2e-6, abs=1e-5)
    up, down = (
        on(engine)(still, greeks=True, **{**contract, "spot": 100 + h}).delta for h in (1e-4, -1e-4)
    )
    assert result.gamma == pytest.approx((up - down) / 2e-4, abs=1e-7)
