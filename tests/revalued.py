"""Contracts and shocks for the tests of risk."""

from dataclasses import replace

import numpy as np
from helpers import EQUITY, MARKET

import heston_rb as hr

PUT = {"type": "put", "strike": 100.0, "maturity": 0.5, **MARKET}
KINDS = {
    "european": {},
    "digital": {"type": "digital-call"},
    "american": {"exercise": "american", "dividend": 0.0},
    "dividends": {"type": "call", "exercise": "american", "cash_dividends": {0.3: 2.0}},
    "bermudan": {"dates": 3},
    "knock-out": {"type": "call", "upper": 115.0, "rebate": 0.5},
    "knock-in": {"lower": 88.0, "knock": "in"},
    "monitored": {"lower": 88.0, "monitoring_times": [0.25, 0.5]},
    "payoff": {"type": None, "strike": None, "payoff": hr.Payoff([90, 100, 110], [0, 10, 0])},
}


def moved(parameters, vol=0.0, **new):
    if isinstance(parameters, hr.HestonSLV):
        return replace(parameters, heston=moved(parameters.heston, vol, **new))
    p = replace(parameters, **new)
    return replace(p, v0=(p.v0**0.5 + vol) ** 2, theta=(p.theta**0.5 + vol) ** 2)


def random_shocks(count, seed=0, **ranges):
    random = np.random.default_rng(seed)
    return {name: random.uniform(*ends, count) for name, ends in ranges.items()}


def value(terms, parameters=EQUITY, **changes):
    return hr.price(parameters, **terms | changes).price
