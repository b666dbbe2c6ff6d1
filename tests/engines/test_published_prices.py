"""Early exercise, barriers and cash dividends against published figures."""

import pytest
from helpers import (
    black_scholes,
    on,
    shared,
    shared_rows,
)

import heston_rb as hr

BOTH = pytest.mark.parametrize("engine", ["spectral", "fem"])


CLARKE_PARROTT = hr.HestonParameters(v0=0.0625, kappa=5, theta=0.16, sigma=0.9, rho=0.1)
HAUG = {
    "spot": 100,
    "strike": 100,
    "maturity": 0.5,
    "rate": 0.08,
    "dividend": 0.04,
    "lower": 95,
    "rebate": 3,
}
PUT_OF_TEN = {"type": "put", "spot": 11, "strike": 10, "maturity": 0.25, "rate": 0.1}
SEVEN_DIVIDENDS = "0.9:6 1.9:6.5 2.9:7 3.9:7.5 4.9:8 5.9:8 6.9:8"
# Parameters, contract, the published price, and how far that can be trusted.
PUBLISHED = {
    "American, Fang and Oosterlee 2011": (
        CLARKE_PARROTT,
        {**PUT_OF_TEN, "exercise": "american"},
        0.213677,
        1e-4,
    ),
    "Bermudan, Fang and Oosterlee 2011": (
        CLARKE_PARROTT,
        {**PUT_OF_TEN, "dates": 10},
        0.212367,
        2e-5,
    ),
    "knock-out with rebate, Haug 1998": (
        black_scholes(0.25),
        {**HAUG, "type": "call"},
        6.7924,
        1e-4,
    ),
    "knock-in with rebate, Haug 1998": (
        black_scholes(0.25),
        {**HAUG, "type": "put", "knock": "in"},
        6.5677,
        1e-4,
    ),
    "one dividend, Haug, Haug and Lewis via AQFED.jl": (
        black_scholes(0.3),
        {
            "type": "call",
            "spot": 100,
            "strike": 100,
            "maturity": 1,
            "rate": 0.06,
            "cash_dividends": {0.5: 7},
        },
        11.1062424628,
        5e-5,
    ),
    "seven dividends, Vellekoop and Nieuwenhuis via AQFED.jl": (
        black_scholes(0.25),
        {
            "type": "call",
            "spot": 100,
            "strike": 130,
            "maturity": 7,
            "rate": 0.06,
            "cash_dividends": SEVEN_DIVIDENDS,
        },
        14.13025908,
        1e-4,
    ),
}


@BOTH
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_figures(engine, name):
    parameters, contract, reference, trust = PUBLISHED[name]
    result = on(engine)(parameters, **contract)
    assert abs(result.price - reference) <= min(
        result.error_estimate + trust, 1e-4 * contract["strike"]
    )


@BOTH
def test_reference_events(cli, engine):
    results = cli(
        "price", shared("reference/events.csv"), "--engine", engine, "--format", "json"
    ).json
    for row, result in zip(shared_rows("reference/events.csv"), results, strict=True):
        error = abs(result["price"] - float(row["reference"]))
        assert error <= 1e-4 * float(row["strike"]), row["case"]
        assert error <= result["error_estimate"] + float(row["tolerance"]), row["case"]
        assert result["engine"] == engine
