"""The price bound of a stored model, factor by factor, against dense algebra."""

import json

import numpy as np
import pytest
from helpers import DATA, EQUITY, EXAMPLES, MARKET, flags
from problems import dense

import heston_rb as hr
from heston_rb import method
from heston_rb.building import regions
from heston_rb.building.checkpoint import Checkpoint
from heston_rb.building.config import read_config
from heston_rb.building.own_truth import OwnTruthEngine
from heston_rb.building.probe import Probe
from heston_rb.building.stored_truth import resolution
from heston_rb.cli.main import run
from heston_rb.engines.equation.nodal import read_nodal
from heston_rb.engines.fem.design import design
from heston_rb.engines.fem.heston import heston_problem
from heston_rb.engines.protocol import Derivatives, Request
from heston_rb.engines.rb.query import Query
from heston_rb.finance.valuation import Valuation
from heston_rb.pricing.model import engine_of
from heston_rb.pricing.prepared import Prepared

MODEL = DATA / "model-v2.hrb"


@pytest.fixture(scope="module")
def factors():
    """The stored factors of the bound at a corner, and the exact gains there and at the centre."""
    config, model = read_config(DATA / "tiny-certified.toml"), hr.load_model(MODEL)
    (region,), archive = regions.european_regions(config), engine_of(model).archive
    setup, corner = design(region.scope, resolution(config)), region.box.upper
    patch, stability = archive["european/0"], archive["european/0/stability"]
    probe, mu = Probe(region, setup), region.box.point(corner)
    # On a node in time and in the variance, no triangle inequality stands between the two.
    t, v = probe.grid.t.nodes[-1:], probe.grid.v.nodes[np.abs(probe.grid.v.nodes - 0.04).argmin()]
    x, place = np.array([0.03]), np.zeros(1, dtype=np.intp)
    betas = stability.at(corner[None])
    query = Query(region.operators(corner[None]), np.array([v]), betas, place, t, x, x < 0, True)
    gains = archive["european/0/duals"].gains(probe.grid, query, stability.cell_of(corner[None]))

    with method.Truth(heston_problem(setup)) as truth:
        free = truth.gather(truth.free) > 0
        units = np.zeros((truth.size, len(setup.time) + 1, truth.size))
        units[:, probe.t.stop - 1] = np.eye(truth.size)
        read = [
            read_nodal(probe.grid, probe.crop(u[probe.t])[None], t, x, np.array([v])) for u in units
        ]
        output = np.zeros(units.shape[1:])
        output[probe.t.stop - 1] = [reading.value[0] for reading in read]

        mass, energy, *terms = (dense(truth, m) for m in (truth.mass, truth.energy, *truth.terms))

        def exact_gain(point):
            """The dual solution by a sweep back in time, with dense matrices."""
            thetas = [
                term.coefficient(point) if term.coefficient else 1 for term in truth.problem.terms
            ]
            operator, time = np.tensordot(thetas, terms, 1), setup.time
            loads, square = output[:, free], 0.0
            for k in reversed(range(len(time))):
                late, rate = time.implicitness[k], mass / time.steps[k]
                z = np.linalg.solve((rate + late * operator).T, loads[k + 1])
                loads[k] += (rate - (1 - late) * operator).T @ z
                square += z @ energy @ z / time.measure[k]
            return np.sqrt(square + loads[0] @ np.linalg.solve(mass, loads[0]))

        cell = stability.cells[stability.cell_of(corner[None])[0]]
        exact = exact_gain(mu), cell.anchor * exact_gain(cell.box.point(cell.box.centre))
    spot, parameters = np.exp(x[0]), hr.HestonParameters(v0=v, **mu)
    result = model.price(parameters, type="put", spot=spot, strike=1, maturity=t[0], rate=0)
    return gains, betas[0], patch.evaluate(query), np.abs(output).sum(), exact, result


def test_each_factor_of_the_price_bound(factors):
    gains, beta, reading, lebesgue, (at_corner, at_centre), result = factors
    assert gains.residual[0, 0] == pytest.approx(at_centre, rel=1e-3)
    assert gains.defect[0, 0] == pytest.approx(lebesgue)
    assert at_corner <= gains.residual[0, 0] / beta <= 3 * at_corner
    terms = gains.residual[0, 0] / beta * reading.residuals[0], lebesgue * reading.defects[0]
    assert min(terms) > 1e-4 * max(terms)
    assert result.error_bound == pytest.approx(sum(terms), rel=1e-6)


def test_model_of_format_2_opens_whole_and_keeps_its_truth(cli, monkeypatch):
    model = hr.load_model(MODEL)
    result = model.price(EQUITY, type="call", strike=100, maturity=0.75, greeks=True, **MARKET)
    assert (model.info()["format_version"], result.stability) == (2, "rigorous")
    found = [result.price, result.error_bound, result.delta_bound]
    assert found == pytest.approx([6.582903, 0.001054239, 0.000964381], rel=1e-4)
    # Were the mesh designed anew, this would change it.
    monkeypatch.setattr("heston_rb.building.stored_truth.design", None)
    checks = cli("validate", MODEL, *flags(samples=4, format="json")).json["checks"]
    assert {check["violations"] for check in checks if check["claim"] == "bound"} == {0}
    assert all(0 < check["detects"] < 1 for check in checks)


def test_around_a_fit_covers_its_quotes(cli, tmp_path):
    fit = hr.calibrate(EXAMPLES / "quotes.csv")
    fit.save(tmp_path / "fit.json")
    arguments = ["--around", tmp_path / "fit.json", "--write-config", tmp_path / "config.toml"]
    assert cli("build", *arguments, "--width", 0.05, "--kappa", 3).status == 0
    config = read_config(tmp_path / "config.toml")
    assert config.parameters.kappa == pytest.approx((2.85, 3.15), rel=1e-3)
    assert config.parameters.rho[0] < fit.parameters.rho < config.parameters.rho[1]
    assert config.coverage.maturity[0] <= min(fit.quotes["maturity"])
    assert config.coverage.maturity[1] >= max(fit.quotes["maturity"])
    assert config.stability.method == "rigorous"
    assert cli("build", *arguments, "--width", 0).refused("--width")
    assert cli("build", EXAMPLES / "small.toml", *arguments).refused("one or the other")
    assert cli("build", "--kappa", 2, "-o", tmp_path / "model").refused("--v0", "--rho")


def test_around_says_its_time_or_a_narrower_width_that_works(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "heston_rb.building.around._TRUTH", {"degree": 2, "fineness": 0.4, "steps": 3}
    )
    arguments = ["build", *flags(**vars(EQUITY)), "--min-maturity", 0.7, "-o", tmp_path / "model"]
    wide = cli(*arguments, "--width", 0.5)
    assert wide.status == 1
    narrow = cli(*arguments, "--width", wide.err.split("--width")[-1].split()[0])
    assert (narrow.status, "minute" in narrow.err) == (0, True)
    assert (
        json.loads(cli("info", tmp_path / "model", "--format", "json").out)["stability"]
        == "rigorous"
    )


def test_two_builds_cannot_share_a_checkpoint(tmp_path):
    first, second = (Checkpoint(tmp_path / "model", "same") for _ in range(2))
    assert first.acquire()
    assert not second.acquire()
    first.release()
    assert second.acquire()
    second.release()


@pytest.fixture(scope="module")
def short_and_coarse(tmp_path_factory):
    """Its truth breaks the no-arbitrage limits in the wings, so that many prices are clipped."""
    folder = tmp_path_factory.mktemp("clipped")
    config = (DATA / "tiny-certified.toml").read_text()
    config = config.replace("[0.7, 1.0]", "[0.1, 0.3]").replace(
        "moneyness = 0.2", "moneyness = 0.6"
    )
    (folder / "config.toml").write_text(config)
    assert run(["build", str(folder / "config.toml"), "-o", str(folder / "model.hrb")]) == 0
    return folder / "model.hrb"


@pytest.mark.parametrize("kind", ["put", "call", "digital-put"])
def test_bounds_hold_against_the_truth_that_is_not_clipped(short_and_coarse, kind):
    model, spots = hr.load_model(short_and_coarse), np.exp(np.linspace(-0.59, 0.59, 60))
    terms = {"type": kind, "spot": spots, "strike": 1.0, "maturity": 0.12, "rate": 0.0}
    batch = Prepared.of_terms(terms).with_parameters(EQUITY).batch
    truth = OwnTruthEngine(engine_of(model)).evaluate(batch, Request(Derivatives.ALL))
    least = np.maximum(1 - spots, 0.0) if kind == "put" else 0.0
    assert (truth.value - least).min() < -1e-6
    # Without Greeks, calls and puts take the compiled way.
    for result in (model.price(EQUITY, **terms), model.price(EQUITY, greeks=True, **terms)):
        assert (result.price >= least - 1e-15).all()
        assert (np.abs(result.price - truth.value) <= result.error_bound).all()
    assert (np.abs(result.delta - truth.d_x / spots) <= result.delta_bound).all()


def test_validate_fails_a_bound_that_leaves_out_the_clipping(short_and_coarse, cli, monkeypatch):
    def clip_silently(valuation, low, high):
        valuation.value = np.clip(valuation.value, low, high)

    def violations():
        checks = cli("validate", short_and_coarse, *flags(samples=4, format="json")).json["checks"]
        return sum(check["violations"] for check in checks if check["claim"] == "bound")

    assert violations() == 0
    monkeypatch.setattr(Valuation, "clip_value", clip_silently)
    assert violations() > 0
