"""What a barrier model proves on its knots, and what it says between them."""

import numpy as np
import pytest
from helpers import DATA, EQUITY, MARKET, flags

import heston_rb as hr
from heston_rb import method
from heston_rb.building.own_truth import OwnTruthEngine
from heston_rb.building.stored_truth import setup_of
from heston_rb.cli.main import run
from heston_rb.engines.fem.heston import heston_problem
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.engines.rb.barrier import BarrierFamily
from heston_rb.finance.choices import OptionType
from heston_rb.pricing.model import engine_of
from heston_rb.pricing.prepared import Prepared

BARRIER = """
[barrier]
upper = 130
spot = [90, 120]
knots = [92, 96, 100, 104, 108]
"""
CONTRACT = {**MARKET, "spot": np.array([91.0, 100, 119]), "maturity": 0.8, "upper": 130}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("barrier")
    config = (DATA / "tiny-certified.toml").read_text()
    config = config.replace("kappa = [1.8, 2.2]", "kappa = 2.0\nrate = 0.03\ndividend = 0.025")
    (folder / "config.toml").write_text(config + BARRIER)
    assert run(["build", str(folder / "config.toml"), "-o", str(folder / "model.hrb")]) == 0
    return folder / "model.hrb"


@pytest.mark.filterwarnings("error", "ignore:Greeks may be mostly error")
@pytest.mark.parametrize(("kind", "strike"), [("call", 100), ("put", 108)])
def test_on_a_knot_the_price_and_its_delta_have_sharp_bounds(path, kind, strike):
    model, terms = hr.load_model(path), CONTRACT | {"type": kind, "strike": strike}
    batch = Prepared.of_terms(terms).with_parameters(EQUITY).batch
    truth = OwnTruthEngine(engine_of(model)).evaluate(batch, Request(Derivatives.ALL))
    result = model.price(EQUITY, greeks=True, **terms)
    assert set(result.stability) == {"rigorous"}
    assert (np.abs(result.price - truth.value) <= result.error_bound).all()
    assert (np.abs(result.delta - truth.d_x / terms["spot"]) <= result.delta_bound).all()
    assert result.error_bound.max() < 2e-4 * strike


@pytest.mark.filterwarnings("error")
def test_a_payoff_that_bends_only_on_knots_has_a_bound(path):
    butterfly = hr.Payoff([0, 92, 100, 108, 130], [0, 0, 8, 0, 0])
    assert hr.load_model(path).price(EQUITY, payoff=butterfly, **CONTRACT).error_bound.max() < 0.1


def test_between_knots_there_is_an_estimate_and_no_bound(path):
    terms = {"type": ["call", "call", "digital-call"], "strike": [100, 101, 100]}
    with pytest.warns(UserWarning, match="only for a call or put struck on one of the model's"):
        result = hr.load_model(path).price(EQUITY, greeks=True, **CONTRACT, **terms)
    assert result.stability.tolist() == ["rigorous", "", ""]
    assert np.isnan([result.error_bound[1:], result.delta_bound[1:]]).all()
    exact = hr.price(EQUITY, engine="spectral", **CONTRACT, **terms).price
    assert (np.abs(result.price - exact) <= result.error_estimate).all()
    assert result.error_estimate.max() < 0.1


@pytest.mark.filterwarnings("error")
def test_validate_checks_the_bounds_of_barriers(path, cli):
    outcome = cli("validate", path, "--fourier-samples", 4, *flags(samples=2, format="json"))
    checks = {check["name"]: check for check in outcome.json["checks"]}
    assert outcome.status == 0
    assert checks["Barriers against the model's truth"]["claim"] == "bound"


def test_the_misfit_is_the_payoffs_distance_on_the_mesh(path):
    archive = engine_of(hr.load_model(path)).archive
    family, strike = archive["barrier/family"], 101 / 130
    weights = family.weights(OptionType.CALL, strike)[0]
    with method.Truth(heston_problem(setup_of(archive, "barrier"))) as truth:
        spots = np.exp(truth.points[0])
        calls = np.maximum(spots - np.append(family.knots, strike)[:, None], 0) * (spots < 1 - 1e-9)
        gap = np.append(weights[2:], -1) @ calls
        exact = np.sqrt(truth.inner(gap, truth.mass.apply(gap)))
    assert family.misfit(OptionType.CALL, strike, weights) == pytest.approx(exact)


def test_a_misfit_enters_the_bound_with_the_gain_of_a_residual(path, monkeypatch):
    """A strike counts as on a knot up to rounding, which leaves a misfit that is not quite 0."""
    model, terms = hr.load_model(path), CONTRACT | {"type": "call", "strike": 100}
    archive, plain = engine_of(model).archive, model.price(EQUITY, **terms).error_bound
    monkeypatch.setattr(BarrierFamily, "misfit", lambda *_: 1e-3)
    added = model.price(EQUITY, **terms).error_bound - plain
    # A constant payoff of this H-norm shows how much a misfit can move the price.
    norm = np.sqrt(archive["barrier/family"].mass.sum())
    cash = model.price(EQUITY, **CONTRACT, payoff=hr.Payoff([0, 130], [1, 1])).price
    assert (added >= 130 * 1e-3 / norm * cash).all()
