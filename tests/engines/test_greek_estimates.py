"""The four main Greeks and their estimates, from every engine, against other methods."""

import csv
from itertools import pairwise

import numpy as np
import pandas
import pytest
from blind_spots import judges
from blind_spots.greek_judges import by_differences, solved_by_adi
from blind_spots.regions import REGIONS, alone
from greek_cases import Case, by_other_engine, greeks_of, judged
from greek_ladders import DAY, LADDERS, STEEP
from helpers import EQUITY, MARKET, ROOT, black_scholes, heston, on
from scipy.stats import norm

import heston_rb as hr
from heston_rb.building.accuracy import european_cases
from heston_rb.engines.fourier.engine import FourierEngine
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.engines.spectral.mesh_design import MeshDesign
from heston_rb.engines.spectral.problem import Levels
from heston_rb.engines.spectral.sharing import problem_of
from heston_rb.engines.spectral.solver import BackwardSolver
from heston_rb.finance.valuation import GREEK_ESTIMATES, MAIN_GREEKS
from heston_rb.pricing.model import engine_of
from heston_rb.pricing.prepared import Prepared

pytestmark = pytest.mark.filterwarnings("ignore:Greeks may be mostly error")
spectral = on("spectral", greeks=True)
PUT = {"type": "put", "strike": 100, "maturity": 0.8, **MARKET}


def assert_covered(result, truth, doubts=0.0, share=None):
    """Within the estimates; and those within `share` of each Greek's peak."""
    greeks, estimates = greeks_of(result)
    assert (np.abs(greeks - truth) <= estimates + doubts).all()
    if share:
        assert (estimates <= share * np.abs(truth).max(axis=1, keepdims=True)).all()


def test_the_reference_greeks_alone_and_as_one_book():
    path = ROOT.parent / "shared/reference/greeks.csv"
    if not path.exists():
        pytest.skip("the reference Greeks are kept outside the repository, in ../shared/reference")
    lines = path.read_text().splitlines()
    rows = list(csv.DictReader(lines))
    truth, doubts = (
        np.array([[float(row[f"{name}_{kind}"]) for row in rows] for name in MAIN_GREEKS])
        for kind in ("reference", "tolerance")
    )
    peaks = np.abs(truth).reshape(4, -1, 4).max(axis=2).repeat(4, axis=1)
    frame = pandas.read_csv(path).iloc[:, 1:19]
    together = greeks_of(hr.read_book(frame).price(greeks=True))
    each = [greeks_of(hr.read_book(frame[n : n + 1]).price(greeks=True)) for n in range(len(rows))]
    for greeks, estimates in (together, np.concatenate(each, axis=2)):
        assert (np.abs(greeks - truth) <= 0.03 * peaks).all()
        assert (np.abs(greeks - truth) <= estimates + doubts).all()


BY_FORMULA = [r for r in REGIONS if r.judge is not judges.finite_elements and r.book is alone]


def test_the_estimates_cover_exact_greeks_near_each_feature():
    cases = [(region, region.case(0, number)) for region in BY_FORMULA for number in range(8)]
    found = [judged(Case(*c, by_differences(r.judge, *c)), "spectral") for r, c in cases]
    distances, estimates, doubts, _ = np.concatenate(found, axis=2)
    assert np.mean(distances > estimates + doubts) < 0.02
    assert np.nanmedian(estimates) < 30 * np.nanmedian(distances)


@pytest.mark.parametrize("name", ["Three-day barrier", "Barrier, a day before a date"])
def test_a_ladder_near_a_level_agrees_with_finite_differences(name, monkeypatch):
    """On its usual meshes the judge errs more than the engine does here."""
    monkeypatch.setattr("blind_spots.adi._FINENESSES", (2, 4, 8))
    terms = LADDERS[name].terms
    greeks, estimates = greeks_of(spectral(STEEP, **terms))
    truth, doubts = solved_by_adi(STEEP, terms)
    errors, peaks = np.abs(greeks - truth), np.abs(truth).max(axis=1, keepdims=True)
    assert np.mean(errors <= estimates + doubts) >= 0.98
    assert (np.maximum(errors, estimates) <= 0.01 * peaks).all()


@pytest.mark.parametrize("name", [name for name in LADDERS if not name.startswith("Forward")])
def test_a_ladder_of_gamma_is_smooth(name):
    """A sawtooth has second differences as large as its teeth. An American's gamma jumps once."""
    gamma = spectral(LADDERS[name].parameters, **LADDERS[name].terms).gamma
    if name == "American put":
        (held,) = np.nonzero(gamma)
        assert len(held) == held[-1] - held[0] + 1
        gamma = gamma[held[0] + 12 :]
    assert np.abs(np.diff(gamma, 2)).max() < 0.06 * np.abs(gamma).max()


@pytest.mark.parametrize("tolerance", [1e-4, 1e-5, 1e-6])
def test_a_tighter_tolerance_brings_no_spike_at_a_level(tolerance):
    """With one observation left, a note is a European payoff."""
    note = {
        "type": "autocallable",
        "observation_times": [DAY],
        "autocall_level": 100,
        "coupon": 0.02,
    }
    market = {"spot": [99.5, 100, 100.02, 101], "maturity": DAY, "rate": 0.03}
    found = spectral(STEEP, strike=100, coupon_level=100, tolerance=tolerance, **note, **market)
    payoff = hr.Payoff([0, 100, 100, 200], [1, 1, 1.02, 1.02])
    exact = hr.price(STEEP, payoff=payoff, engine="fourier", greeks=True, **market)
    assert_covered(found, *greeks_of(exact), share=0.02)


def test_a_notes_gamma_at_its_level_a_day_before_an_observation():
    terms = LADDERS["Note, a day before a date"].terms | {"spot": np.array([99, 100, 100.05, 101])}
    times = DAY + np.array([0, 0.25])
    terms |= {"observation_times": times, "maturity": times[-1], "monitoring_times": times[-1:]}
    assert_covered(spectral(STEEP, **terms), *solved_by_adi(STEEP, terms), share=0.02)


def near_a_date_on_many_variances():
    terms = {"type": "call", "strike": 100, "spot": 103.0, "upper": 104, "maturity": 0.25}
    terms |= {"rate": 0.01, "monitoring_times": [0.0247, 0.1, 0.25]}
    return heston(0.128, 0.323, 0.0557, 1.208, -0.962), terms


def test_the_march_stays_stable_on_the_most_variances():
    parameters, terms = near_a_date_on_many_variances()
    problem = problem_of(Prepared.of_terms(terms).with_parameters(parameters).batch, np.arange(1))
    solver = BackwardSolver(problem, MeshDesign(problem))
    fine, finest = (solver.greeks(Levels(4, level, 1)).greeks[:, 0, 0] for level in (5, 7))
    np.testing.assert_allclose(finest, fine, rtol=0, atol=0.01 * np.abs(fine).max())


def test_a_march_that_blows_up_gives_a_price_and_no_greeks(monkeypatch):
    parameters, terms = near_a_date_on_many_variances()
    lines = BackwardSolver._lines_for_greeks

    def unstable(solver, levels):
        return lines(solver, levels) * 1e20 ** sum(levels[:2]) * 1e20

    monkeypatch.setattr(BackwardSolver, "_lines_for_greeks", unstable)
    found = spectral(parameters, errors="mark", **terms)
    assert found.price > 0
    assert np.isnan(found.gamma)
    assert "Greeks" in found.message


def test_the_estimates_fall_with_the_tolerance_and_the_price_stays():
    terms = PUT | {"lower": 85.0, "spot": 92.0}
    results = [spectral(EQUITY, tolerance=share, **terms) for share in (1e-2, 1e-4, 1e-6)]
    for rough, fine in pairwise(results):
        assert (greeks_of(fine).doubts <= greeks_of(rough).doubts).all()
    greeks, estimates = greeks_of(results[-1])
    assert (estimates < 5e-4 * np.abs(greeks)).all()
    assert results[1].price == hr.price(EQUITY, engine="spectral", **terms).price


def test_americans_on_both_sides_of_the_exercise_boundary():
    terms = PUT | {"exercise": "american", "rate": 0.06, "spot": np.array([60, 83, 86, 90, 100.0])}
    found = spectral(EQUITY, **terms)
    assert_covered(found, *solved_by_adi(EQUITY, terms))
    assert (found.delta[0], found.gamma[0], found.vega[0]) == (-1, 0, 0)
    assert found.gamma_estimate[0] < 1e-10
    assert found.gamma_estimate[-1] < 0.01 * found.gamma[-1]


@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_chain_under_a_leverage_has_the_greeks_of_its_own_rows(exercise):
    """Europeans share a march forwards, and Americans are those plus a premium."""
    model, strikes = (
        LADDERS["Call under a leverage"].parameters,
        np.array([90, 97, 100, 104, 140.0]),
    )
    terms = PUT | {"exercise": exercise, "maturity": 0.3, "rate": 0.06}
    greeks, estimates = greeks_of(spectral(model, **terms | {"strike": strikes}))
    for row in (1, 4):
        truth, doubts = np.array(solved_by_adi(model, terms | {"strike": strikes[row]}))[..., 0]
        assert (np.abs(greeks[:, row] - truth) <= estimates[:, row] + doubts).all()


@pytest.mark.parametrize("kind", ["Arithmetic Asians", "Forward starts"])
def test_asians_and_forward_starts_by_spectral(kind):
    distances, estimates, doubts, _ = judged(by_other_engine(kind, 0, 0), "spectral")
    assert (distances <= estimates + doubts).all()


def test_fourier_is_within_its_estimates_of_black_and_scholes():
    spot, vol, time, rate = np.linspace(60, 160, 21), 0.25, 0.8, 0.03
    terms = {"type": "call", "strike": 100, "spot": spot, "maturity": time, "rate": rate}
    parameters, deviation = black_scholes(vol), vol * time**0.5
    d = (np.log(spot / 100) + rate * time) / deviation + deviation / 2
    vega = spot * norm.pdf(d) * time**0.5
    decay = -vega * vol / (2 * time) - rate * 100 * np.exp(-rate * time) * norm.cdf(d - deviation)
    of_v0 = -np.expm1(-parameters.kappa * time) / (parameters.kappa * time)
    truth = np.array([norm.cdf(d), norm.pdf(d) / (spot * deviation), vega * of_v0, decay])
    for tolerance, share in ((None, 1e-10), (1e-4, 0.05)):
        found = hr.price(parameters, engine="fourier", greeks=True, tolerance=tolerance, **terms)
        assert_covered(found, truth, 1e-15 * np.abs(truth).max(axis=1, keepdims=True), share)


def test_the_shipped_models_estimates_cover_and_are_sharp():
    reduced = engine_of(hr.load_model())
    cases, request = european_cases(reduced.coverage, 1500, seed=43), Request(Derivatives.ALL)
    ours, exact = (engine.evaluate(cases, request) for engine in (reduced, FourierEngine()))
    found, truth = (own.main_greeks(cases.dynamics.vega(own)) for own in (ours, exact))
    errors, estimates = np.abs(found - truth), ours.greek_estimates
    assert ((errors <= estimates).mean(axis=1) >= 0.98).all()
    assert (np.median(estimates, axis=1) < 30 * np.median(errors, axis=1)).all()


@pytest.mark.parametrize("style", [{}, {"type": "call", "upper": 130}, {"exercise": "american"}])
def test_a_built_models_estimates_cover(stored_model, style):
    terms = PUT | {"spot": np.array([92.0, 100, 112, 125]), "greeks": True} | style
    assert_covered(stored_model.price(EQUITY, **terms), *greeks_of(spectral(EQUITY, **terms)))


def test_auto_passes_on_a_row_whose_gamma_rb_cannot_give_within_a_hundredth():
    digital = PUT | {"type": "digital-call", "spot": 102}
    assert hr.price(EQUITY, **digital).engine == "rb"
    found = hr.price(EQUITY, greeks=True, **digital)
    assert found.engine == "fourier"
    assert found.gamma_estimate < 0.01 * abs(found.gamma)


def test_finite_elements_cover_fourier():
    terms = PUT | {"spot": np.array([85.0, 100, 120]), "greeks": True}
    exact = greeks_of(hr.price(EQUITY, engine="fourier", **terms))
    assert_covered(hr.price(EQUITY, engine="fem", **terms), *exact, share=0.01)


@pytest.mark.parametrize(
    ("parameters", "terms"),
    [
        (EQUITY, {"start_time": 0.05, "strike": 1.0, "maturity": 0.25}),
        (heston(0.068, 9, 0.05, 1.4, -0.9), {"start_time": 0.05, "strike": 1.0, "maturity": 0.1}),
        (EQUITY, {"average": "geometric", "fixing_times": [0.2, 0.4, 0.6, 0.8]}),
    ],
)
def test_a_simulation_covers_fourier(parameters, terms):
    terms = PUT | {"greeks": True} | terms
    greeks, estimates = greeks_of(hr.price(parameters, engine="montecarlo", **terms))
    truth, doubts = greeks_of(hr.price(parameters, engine="fourier", **terms))
    assert (np.abs(greeks - truth) <= estimates + doubts).all()
    assert (estimates <= 0.1 * np.abs(truth) + 1e-4).all()


def test_a_payoff_and_a_knock_in_add_the_estimates_of_their_legs():
    market = {"spot": 100, "maturity": 0.5, "rate": 0.03, "greeks": True, "engine": "rb"}
    spread = hr.price(EQUITY, payoff=hr.Payoff([0, 95, 105, 200], [0, 0, 10, 10]), **market)
    legs = hr.price(EQUITY, type="put", strike=[95, 105], **market)
    for name in GREEK_ESTIMATES:
        assert getattr(spread, name) == pytest.approx(getattr(legs, name).sum(), rel=0.01)
    terms = PUT | {"lower": 85.0, "knock": "in", "spot": np.array([88.0, 100])}
    assert_covered(spectral(EQUITY, **terms), *solved_by_adi(EQUITY, terms), share=0.02)


def test_what_is_settled_has_no_error_and_what_is_not_priced_no_estimate():
    rows = {"type": ["put", "put", "stock", "put"], "maturity": [0, 1, 1, -1], "spot": 90}
    found = hr.price(EQUITY, greeks=True, errors="mark", **PUT | rows | {"lower": [0, 95, 0, 0]})
    estimates = greeks_of(found).doubts
    assert (estimates[:, :3] < 1e-14).all()
    assert np.isnan(estimates[:, 3]).all()
    assert hr.price(EQUITY, **PUT).gamma_estimate is None


def test_without_variance_only_a_kink_leaves_a_doubt():
    found = spectral(black_scholes(1e-6), **PUT | {"dividend": 0.03, "spot": [90, 100]})
    assert found.delta_estimate[0] < 1e-6
    assert found.delta_estimate[1] > 0.5
