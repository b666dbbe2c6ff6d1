"""Curves of rates and yields, and the Greeks that move them."""

import numpy as np
import pytest
from helpers import (
    EQUITY,
    on,
)

import heston_rb as hr


@pytest.mark.parametrize("engine", ["rb", "fourier", "spectral", "fem"])
def test_curves_give_europeans_their_forward_and_discount(engine):
    curve, contract = hr.Curve([0.5, 1], [0.05, 0.03]), {"type": "call", "spot": 100, "strike": 100}
    # Before the first node, between the nodes, and on the last forward rate of 1%.
    maturities, zero_rates = np.array([0.2, 0.8, 1.5]), [0.05, 0.028 / 0.8, 0.035 / 1.5]
    curved = on(engine)(
        EQUITY, maturity=maturities, rate=curve, dividend_curve={2: 0.01}, **contract
    )
    flat = on("fourier")(EQUITY, maturity=maturities, rate=zero_rates, dividend=0.01, **contract)
    assert (np.abs(curved.price - flat.price) <= curved.error_estimate + 1e-12).all()


@pytest.mark.parametrize("engine", ["fourier", "spectral"])
def test_d_rate_is_a_parallel_shift_and_time_decay_keeps_the_forwards(engine):
    def at(shift=0.0, later=0.0, **options):
        times = np.array([0.5, 1.0]) - later
        integrals = np.array([0.025, 0.03]) - 0.05 * later
        curve = hr.Curve(times, integrals / times + shift)
        return on(engine, tolerance=1e-7)(
            EQUITY, type="put", spot=100, strike=100, maturity=0.8 - later, rate=curve, **options
        )

    result = at(greeks=True)
    assert result.d_rate == pytest.approx((at(1e-3).price - at(-1e-3).price) / 2e-3, rel=1e-3)
    assert result.time_decay == pytest.approx(
        (at(later=1e-3).price - at(later=-1e-3).price) / 2e-3, rel=3e-3
    )
