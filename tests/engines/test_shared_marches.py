"""Contracts as columns of one march: against other methods, alone, and in both kinds of code."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from helpers import EQUITY, GREEKS, TODAY, on, quantlib_model, quantlib_price

import heston_rb as hr
from heston_rb.engines.protocol import Request
from heston_rb.engines.spectral import jobs, program
from heston_rb.engines.spectral.columns import kink_corrections
from heston_rb.engines.spectral.mesh import SpotMesh
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.premiums import CallLimits
from heston_rb.engines.spectral.sharing import problem_of, shared_groups
from heston_rb.finance.choices import OptionType
from heston_rb.finance.payoffs import unit_payoff
from heston_rb.pricing.prepared import Prepared

spectral = on("spectral")
MARKET = {"spot": 100.0, "rate": 0.04, "dividend": 0.01}
SKEW = hr.Leverage([0.25, 1], [70, 100, 130], [[1.4, 1.0, 0.8], [1.25, 1.0, 0.9]])
LEVERAGED = hr.HestonSLV(heston=EQUITY, leverage=SKEW)
# Seven strikes fill one tile of the compiled march and most of another.
STRIKES, MATURITIES = np.linspace(85, 115, 7), np.array([[0.4], [1.0]])
FAR_FROM_EXERCISE = ((0, 0), (0, 4), (1, 2), (1, 5))
CASH = {"cash_dividends": {0.1: 0.8, 0.4: 0.8, 0.85: 0.8}}
AMERICAN_PUT = {"type": "put", "exercise": "american"}
CHAINS = {
    "puts with dividends": (EQUITY, AMERICAN_PUT | CASH),
    "calls with dividends": (EQUITY, AMERICAN_PUT | CASH | {"type": "call"}),
    "premiums": (LEVERAGED, AMERICAN_PUT),
    "premiums of calls with dividends": (LEVERAGED, AMERICAN_PUT | CASH | {"type": "call"}),
    "barriers": (EQUITY, {"type": "call", "upper": 130, "rebate": 1.5}),
    "knock-ins": (EQUITY, {"type": "put", "lower": 90, "knock": "in", "rebate": 1}),
    "monitored": (LEVERAGED, {"type": "put", "lower": 90, "monitoring_times": [0.2, 0.4]}),
    "Bermudans": (LEVERAGED, {"type": "put", "exercise": "bermudan", "dates": 3}),
}


def batch_of(parameters, **terms):
    return Prepared.of_terms(MARKET | terms).with_parameters(parameters).batch


@pytest.fixture
def problems(monkeypatch):
    """The problems that the engine solves."""
    solve, seen = jobs.solve, []
    monkeypatch.setattr(jobs, "solve", lambda p, *rest: seen.append(p) or solve(p, *rest))
    return seen


@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_has_the_prices_and_greeks_of_its_contracts_alone(name, problems):
    parameters, terms = CHAINS[name]
    terms = MARKET | terms | {"greeks": True}
    found = spectral(parameters, strike=STRIKES, maturity=MATURITIES, **terms)
    assert max(len(p.chain.strikes) for p in problems if p.chain) >= len(STRIKES)
    assert (found.error_estimate <= 1e-4 * STRIKES).all()
    # Next to the exercise boundary, as the last row is, gamma moves by 5% with the tolerance of any
    # solve. There, sharing is judged at its own tolerance.
    for row, column, tolerance in (*((*at, 2e-5) for at in FAR_FROM_EXERCISE), (1, 6, 1e-4)):
        own = {"strike": STRIKES[column], "maturity": MATURITIES[row, 0], "tolerance": tolerance}
        alone = spectral(parameters, **terms | own)
        allowed = found.error_estimate[row, column] + alone.error_estimate
        assert abs(found.price[row, column] - alone.price) <= allowed
        for greek in GREEKS:
            shared = getattr(found, greek)
            gap = abs(shared[row, column] - getattr(alone, greek))
            assert gap <= 0.02 * np.abs(shared).max(), greek


@pytest.mark.parametrize("name", ["calls with dividends", "premiums", "monitored"])
def test_numpy_marches_the_columns_alike(name, use_kernels):
    parameters, terms = CHAINS[name]
    terms = MARKET | terms | {"strike": STRIKES, "maturity": MATURITIES, "tolerance": 1e-3}
    compiled = spectral(parameters, greeks=True, **terms)
    use_kernels(None)
    plain = spectral(parameters, greeks=True, **terms)
    for field in ("price", "error_estimate", *GREEKS):
        np.testing.assert_allclose(getattr(plain, field), getattr(compiled, field), 1e-6, 1e-7)


def test_americans_with_dividends_agree_with_quantlib():
    days, cash = 182, {36: 0.8, 127: 0.8}
    dividends = ql.DividendVector([TODAY + day for day in cash], list(cash.values()))
    peer = ql.FdHestonVanillaEngine(quantlib_model(EQUITY, **MARKET), dividends, 200, 300, 50)
    terms = MARKET | {"cash_dividends": {day / 365: amount for day, amount in cash.items()}}
    found = spectral(EQUITY, strike=STRIKES, maturity=days / 365, **AMERICAN_PUT, **terms)
    for place in (0, 3, 6):
        exact = quantlib_price(peer, "put", STRIKES[place], days, american=True)
        assert found.price[place] == pytest.approx(exact, abs=5e-5 * STRIKES[place])


def test_only_the_columns_that_miss_are_solved_again(problems):
    strikes = np.linspace(70, 118, 40)
    found = spectral(
        EQUITY, strike=strikes, maturity=1, cash_dividends={0.9: 0.1}, **MARKET, **AMERICAN_PUT
    )
    first, *again = problems
    assert len(first.spots) == len(strikes)
    assert 0 < max(len(problem.spots) for problem in again) < len(strikes) / 2
    assert (found.error_estimate <= 1e-4 * strikes).all()


def test_marches_stay_small_however_many_rows_share_an_underlying():
    random = np.random.default_rng(0)
    many = {"strike": random.uniform(70, 130, 2000), "maturity": random.choice([0.5, 1], 2000)}
    scattered = {"strike": 100, "maturity": np.linspace(0.5, 1, 200)}
    for terms, marches in ((many, 16), (scattered, 25)):
        batch = batch_of(EQUITY, **AMERICAN_PUT, **CASH, **terms)
        groups = shared_groups(batch)
        assert sorted(np.concatenate([group.rows for group in groups])) == list(range(len(batch)))
        assert marches <= len(groups) <= marches + 1


def test_barriers_at_one_share_of_their_strikes_keep_one_column(problems):
    spectral(EQUITY, type="call", strike=STRIKES, upper=1.5 * STRIKES, maturity=1, **MARKET)
    assert [(len(p.spots), p.chain) for p in problems] == [(len(STRIKES), None)]


@pytest.mark.parametrize("kind", ["PUT", "CALL", "DIGITAL_PUT", "DIGITAL_CALL"])
def test_a_projected_payoff_has_the_exact_integral(kind):
    problem = problem_of(batch_of(EQUITY, type="put", strike=100, maturity=1), np.arange(1))
    mesh, strikes = SpotMesh(MeshDesign(problem), 0), np.array([0.83, 1.0, 1.234])
    kind, (low, high) = OptionType[kind], mesh.lines[[0, -1]]
    values = unit_payoff(kind, mesh.nodes, strikes[:, None]) + kink_corrections(mesh, kind, strikes)
    is_below = kind in (OptionType.PUT, OptionType.DIGITAL_PUT)
    span = strikes - low if is_below else high - strikes
    exact = span**2 / 2 if kind in (OptionType.PUT, OptionType.CALL) else span
    np.testing.assert_allclose(values[:, 1:-1] @ mesh.mass, exact, rtol=1e-10)


def test_many_periods_do_not_lower_the_order_in_time():
    """Each period starts afresh. By an Euler step, twice the periods would only halve the error."""

    def error(periods):
        value = saved = 1.0
        for step in np.tile(program._exercise_period(2, 1, False)[0], (periods, 1)):
            right = step[program.OF_CURRENT] * value + step[program.OF_SAVED] * saved
            saved = value if step[program.SAVE] else saved
            value = right / (1 + step[program.LENGTH] / periods)
        return abs(value - np.exp(-1))

    assert error(10) / error(20) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("dividend", [0.004, 0.02, 0.035, 0.06])
def test_a_calls_limit_is_above_its_premium(dividend):
    terms = {"type": "call", "exercise": "american", "strike": [100, 110], "dividend": dividend}
    batch = batch_of(LEVERAGED, maturity=MATURITIES, **terms)
    calls = CallLimits.of(batch)
    priced = jobs.solve_rows(calls.with_europeans(batch), Request())
    limits = calls.limits(batch.contracts, (priced.value + priced.estimate)[len(batch) :])
    premiums = jobs.exercise_premiums(batch, Request(tolerance=1e-5))
    assert ((premiums.value - premiums.estimate) / batch.contracts.strike <= limits).all()
    assert (limits < 1e-6).all() == (dividend <= 0.02)


def test_calls_on_a_small_yield_need_no_premium_and_others_get_theirs(problems):
    terms = MARKET | {"type": "call", "strike": np.linspace(100, 130, 7), "maturity": 1}
    for dividend, has_premium in ((0.004, False), (0.06, True)):
        terms["dividend"] = dividend
        american = spectral(LEVERAGED, exercise="american", **terms)
        assert any(problem.of_premiums for problem in problems) == has_premium
        gains = american.price - spectral(LEVERAGED, **terms).price
        assert (gains[0] > 0.1) == has_premium


def test_the_premium_without_a_leverage_is_the_american_less_fouriers_european():
    terms = {"type": "put", "strike": STRIKES[:4], "maturity": MATURITIES}
    premiums = jobs.exercise_premiums(batch_of(EQUITY, exercise="american", **terms), Request())
    american = spectral(EQUITY, exercise="american", tolerance=1e-5, **MARKET, **terms)
    exact = american.price - hr.price(EQUITY, engine="fourier", **MARKET, **terms).price
    allowed = premiums.estimate + american.error_estimate.ravel()
    assert (np.abs(premiums.value - exact.ravel()) <= allowed).all()


def test_scenarios_share_the_march_and_agree_with_prices_made_alone(problems):
    terms = MARKET | AMERICAN_PUT | CASH | {"strike": STRIKES[:3], "maturity": 1}
    moves = np.linspace(-0.1, 0.1, 5)
    risk = hr.Book(**terms).revalue(EQUITY, scenarios=hr.Scenarios(spot=moves, vol=0.02))
    assert problems[0].chain
    moved = replace(EQUITY, v0=0.22**2, theta=0.22**2)
    exact = spectral(moved, tolerance=1e-5, **terms | {"spot": 100 * (1 + moves[:, None])}).price
    exact = exact - spectral(EQUITY, tolerance=1e-5, **terms).price
    np.testing.assert_allclose(risk.pnl, exact, atol=1e-4 * STRIKES[0])
