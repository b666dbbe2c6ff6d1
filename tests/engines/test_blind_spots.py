"""Where two meshes can leave out the same thing: the spectral estimate against other methods."""

import numpy as np
import pytest
from blind_spots import judges
from blind_spots.regions import REGIONS
from helpers import EQUITY, NAMES, on
from scipy.integrate import solve_ivp

import heston_rb as hr
from heston_rb.engines.equation.transform import log_moment
from heston_rb.engines.spectral import domain, jobs, solver
from heston_rb.engines.spectral.domain import sharpest_tail
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.problem import Levels
from heston_rb.engines.spectral.sharing import problem_of
from heston_rb.finance.parameters import Heston, total_variance
from heston_rb.pricing.prepared import Prepared

spectral = on("spectral")
SKEWED = hr.HestonParameters(v0=0.04, kappa=1.2, theta=0.03, sigma=0.45, rho=-0.88)
CALM = hr.HestonParameters(v0=0.09, kappa=1.0, theta=0.09, sigma=0.0, rho=0.0)
UNIT = {"strike": 1.0, "rate": 0.03, "dividend": 0.0}


def name_of(region):
    return f"{region.fill.__name__}-{region.book.__name__}"


def assert_covered(parameters, terms, verdict):
    result = spectral(parameters, **terms)
    assert (np.abs(result.price - verdict.price) <= result.error_estimate + verdict.doubt).all()
    assert (result.error_estimate <= 1e-4).all()


@pytest.mark.parametrize(
    "region", [r for r in REGIONS if r.judge is not judges.finite_elements], ids=name_of
)
def test_the_estimate_covers_exact_prices_near_each_feature(region):
    for number in range(25):
        case = region.case(0, number)
        verdict, (prices, estimates) = region.judge(*case), region.by_spectral(case)
        assert (np.abs(prices - verdict.price) <= estimates + verdict.doubt).all(), case


# Finite elements can take minutes where the holder may exercise at any time.
SLOW = (
    "far_strike_with_a_path",
    "next_to_exercise",
    "dividend_near_an_end",
    "chain_with_dividends",
)


@pytest.mark.parametrize(
    "region",
    [r for r in REGIONS if r.judge is judges.finite_elements and r.fill.__name__ not in SLOW],
    ids=name_of,
)
def test_the_estimate_covers_finite_elements_near_each_feature(region):
    case = region.case(0, 0)
    verdict, (prices, estimates) = judges.two_solves(*case), region.by_spectral(case)
    assert (np.abs(prices - verdict.price) <= estimates + verdict.doubt).all()


def test_contracts_near_different_features_keep_their_estimates_in_one_book():
    """Each has an exact price: a dividend at maturity only moves the strike."""
    strikes, drops = (
        np.array([0.42, 0.8, 1.0, 1.15, 1.6]),
        np.array([0.004, 0.02, 0.3, 0.017, 0.01]),
    )
    terms = {"type": "call", "spot": 1.0, "rate": 0.03, "maturity": [0.6, 0.01, 0.35, 0.55, 2]}
    dividends = [{time: drop} for time, drop in zip(terms["maturity"], drops, strict=True)]
    book = spectral(SKEWED, strike=strikes, cash_dividends=dividends, **terms)
    exact = hr.price(SKEWED, engine="fourier", strike=strikes + drops, **terms).price
    assert (np.abs(book.price - exact) <= book.error_estimate).all()
    assert (book.error_estimate <= 1e-4 * strikes).all()


@pytest.mark.parametrize("power", [-6.0, -1.0, 2.0, 9.0, 40.0])
@pytest.mark.parametrize("sigma", [0.0, 0.45, 0.9])
def test_moments_solve_their_riccati_equation(power, sigma):
    v0, kappa, theta, _, rho = heston = Heston(**vars(SKEWED))._replace(sigma=sigma)

    def slopes(_, state):
        b = state[1]
        quadratic = sigma**2 * b**2 / 2 + (rho * sigma * power - kappa) * b
        return [kappa * theta * b, quadratic + power * (power - 1) / 2]

    solved = solve_ivp(slopes, (0, 1.0), [0, 0], rtol=1e-9, atol=1e-12)
    expected = solved.y[:, -1] @ [1, v0] if solved.success else np.inf
    assert log_moment(heston, 1.0, power) == pytest.approx(
        expected, rel=1e-2 if sigma == 0 else 1e-6
    )


@pytest.mark.parametrize(("side", "kind"), [(-1, "digital-put"), (1, "digital-call")])
def test_a_tails_reach_is_safe_and_not_wasteful(side, kind):
    heston = Heston(**vars(SKEWED))
    tail = sharpest_tail(heston, 1.0, np.sqrt(total_variance(heston, 1.0)), side, np.log(1e-6))
    strike = np.exp(side * tail.reach(np.log(1e-6)))
    chance = on("fourier")(SKEWED, type=kind, spot=1, strike=strike, maturity=1, rate=0).price
    assert 1e-9 < chance < 1e-6


def test_what_the_domain_cuts_off_counts_in_the_estimate(monkeypatch):
    """The strike lies beyond a domain that may lose a third of the tolerance at each end."""
    monkeypatch.setattr(domain, "_CUT_SHARE", 0.3)
    terms = {"type": "digital-put", "spot": 3.3, "maturity": 0.5, **UNIT, "tolerance": 0.01}
    result, exact = spectral(SKEWED, **terms), on("fourier")(SKEWED, **terms | {"tolerance": None})
    assert 1e-5 < abs(result.price - exact.price) <= result.error_estimate


@pytest.mark.parametrize("kind", ["put", "digital-put"])
def test_a_strike_in_the_skewed_tail(kind):
    terms = {"type": kind, "spot": np.array([2.0]), "maturity": 0.6, **UNIT}
    terms["cash_dividends"] = {0.6: 0.005}
    verdict = judges.events_at_maturity(SKEWED, terms)
    assert verdict.price > 2e-4
    assert_covered(SKEWED, terms, verdict)


def test_a_short_option_near_its_barrier_with_little_vol_of_vol():
    heston = hr.HestonParameters(v0=0.3, kappa=3.0, theta=0.06, sigma=0.1, rho=-0.5)
    terms = {"type": "call", "spot": np.array([1.058]), "maturity": 0.01, "upper": 1.06, **UNIT}
    assert_covered(heston, terms, judges.two_solves(heston, terms))


@pytest.mark.parametrize(
    "terms",
    [
        {"type": "put", "spot": 2.5, "cash_dividends": {0.3: 2.5}},
        {"type": "call", "spot": 1.04, "cash_dividends": {0.997: 0.015}, "exercise": "american"},
    ],
)
def test_kinks_that_dividends_make(terms):
    terms = terms | UNIT | {"spot": np.array([terms["spot"]]), "maturity": 1.0}
    assert_covered(CALM, terms, judges.quadrature(CALM, terms))


def at_constant(variance):
    return hr.HestonParameters(v0=variance, kappa=3.5, theta=variance, sigma=0.0, rho=0.0)


def error_on(levels, parameters, terms, judge):
    """Of one solve, which refinement cannot rescue."""
    batch = Prepared.of_terms(terms).with_parameters(parameters).batch
    problem = problem_of(batch, np.arange(1))
    found = solver.BackwardSolver(problem, MeshDesign(problem)).values(levels)[0]
    return np.abs(found - judge(parameters, terms).price).max()


def test_the_first_mesh_follows_a_carry_of_twelve_deviations():
    terms = {"type": "put", "strike": 1.0, "spot": np.array([1.46]), "maturity": 548 / 365}
    terms |= {"rate": 0.02, "dividend": 0.32, "lower": 0.984}
    assert error_on(Levels(), at_constant(0.0008), terms, judges.quantlib_barrier) < 1e-5


def test_the_variance_grid_leaves_out_what_the_variance_cannot_reach():
    terms = {"type": "call", "spot": np.array([0.989]), "maturity": 59 / 365, "lower": 0.987}
    terms |= UNIT | {"rate": 0.2}
    assert error_on(Levels(2, 0, 2), at_constant(0.0006), terms, judges.quantlib_barrier) < 1e-8


@pytest.mark.parametrize("drop", [0.03, 0.04, 0.05, 0.06])
def test_the_kink_of_an_exercise_date_costs_little_wherever_it_falls(drop):
    terms = {"type": "call", "exercise": "american", "spot": np.array([1.1]), "maturity": 1.0}
    terms |= UNIT | {"cash_dividends": {0.5: drop}}
    assert error_on(Levels(1, 0, 2), CALM, terms, judges.quadrature) < 1e-6


def test_puts_all_along_the_exercise_boundary():
    terms = {"type": "put", "exercise": "american", "strike": 1.0, "maturity": 1.0}
    terms |= {"rate": 0.073, "dividend": 0.042}
    for spot in np.linspace(0.42, 0.47, 51):
        contract = terms | {"spot": np.array([spot])}
        verdict = judges.quantlib_american(at_constant(0.34), contract)
        assert_covered(at_constant(0.34), contract, verdict)


def test_time_decay_a_day_before_a_monitoring_date():
    """Against the change that a tenth of that day makes to the price."""
    dates, step = np.arange(1, 41) / 252, 0.1 / 252
    terms = {"type": "put", "spot": 100, "strike": 108, "upper": 102, "rate": 0.05}

    def after(time, **options):
        shifted = {"maturity": dates[-1] - time, "monitoring_times": dates - time}
        return spectral(EQUITY, **terms, **shifted, **options)

    later, earlier = (after(time, tolerance=2e-6).price for time in (step, -step))
    expected = (later - earlier) / (2 * step)
    assert after(0.0, greeks=True).time_decay == pytest.approx(expected, rel=0.02)


def test_a_wide_chain_of_calls_with_dividends_keeps_its_tolerance_and_its_convexity():
    strikes = np.linspace(55.0, 150.0, 20)
    terms = {"type": "call", "exercise": "american", "spot": 100, "maturity": 0.6, "rate": 0.06}
    terms["cash_dividends"] = {0.04: 1.3, 0.29: 1.3, 0.54: 1.3}
    chain = spectral(EQUITY, strike=strikes, **terms)
    assert (chain.error_estimate <= 1e-4 * strikes).all()
    assert np.diff(chain.price, 2).min() > -1e-4
    for place in (1, 3, 5, 9):
        exact = on("fem", tolerance=1e-5)(EQUITY, strike=strikes[place], **terms)
        assert abs(chain.price[place] - exact.price) <= chain.error_estimate[place]


def test_a_book_too_wide_for_the_cap_on_work_costs_no_row_its_tolerance(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_WORK", 8e6)
    terms = {"type": "put", "exercise": "american", "strike": 1.0, "maturity": 1.0, "rate": 0.05}
    spots = np.linspace(0.6, 1.1, 24)
    alone = np.array([spectral(EQUITY, spot=spot, **terms).error_estimate for spot in spots])
    together = spectral(EQUITY, spot=spots, **terms).error_estimate
    assert (together <= np.maximum(alone, 1e-4)).all()


def test_a_tolerance_out_of_reach_does_not_solve_every_row_again(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_WORK", 8e6)
    solve, sizes = jobs.solve, []
    monkeypatch.setattr(jobs, "solve", lambda p, *r: sizes.append(len(p.spots)) or solve(p, *r))
    spots = np.linspace(0.95, 1.1, 20)
    spectral(EQUITY, type="put", dates=4, spot=spots, maturity=1, tolerance=1e-12, **UNIT)
    assert sizes == [20, 1]


@pytest.mark.parametrize(
    "change", [{"spot": 1e-200, "strike": 1e150}, {"spot": 1e200}, {"v0": 1e250}, {"sigma": 1e160}]
)
def test_an_extreme_row_costs_only_itself(change):
    values = vars(EQUITY) | {"spot": 1.0, "strike": 1.0}
    columns = {name: [value, change.get(name, value)] for name, value in values.items()}
    heston = hr.HestonParameters(**{name: columns.pop(name) for name in NAMES})
    result = spectral(heston, type="put", maturity=1, rate=0.03, dates=3, errors="mark", **columns)
    assert np.isnan(result.price).tolist() == [False, True]
    assert result.message[1]


@pytest.mark.parametrize("number", [241, 466, 581])
def test_errors_of_long_and_short_steps_that_cancel_next_to_exercise(number):
    region = next(r for r in REGIONS if r.judge is judges.quantlib_american)
    case = region.case(77, number)
    assert_covered(*case, region.judge(*case))


def test_wiggles_that_exercise_keeps_near_no_variance_have_room_in_the_estimate():
    """The price is too high by half of the changes here, and under a leverage by twice them."""
    degenerate = hr.HestonParameters(v0=0.067, kappa=9, theta=0.049, sigma=1.38, rho=-0.92)
    terms = UNIT | {"type": "put", "exercise": "american", "maturity": 0.25, "rate": 0.04}
    terms |= {"spot": np.array([1.05]), "dividend": 0.01}
    verdict, found = judges.two_solves(degenerate, terms), spectral(degenerate, **terms)
    assert abs(found.price - verdict.price) < found.error_estimate / 2.5
