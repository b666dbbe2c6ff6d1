"""The examples of docs/method.md."""

import json
import runpy

import numpy as np
import pytest
from helpers import EXAMPLES, ROOT, python_without_fenicsx

from heston_rb import method
from heston_rb.method.truth.outputs import weights_of


def truths_at(problem, mu, point, initial_values):
    with method.Truth(problem) as truth:
        weights = weights_of(truth, {"": method.Output(at=point)})[""].in_space[0]
        finals = [method.solve(truth, mu, initial)[-1] for initial in initial_values]
        return truth.inner(np.array(finals), weights)


def dome_shape(x):
    return 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])


def test_own_problem(shared_folder, monkeypatch):
    monkeypatch.chdir(shared_folder)
    found = runpy.run_path(str(EXAMPLES / "own_problem.py"))
    assert 0 < found["error"] <= found["bound"] < 5e-4
    dome = found["dome"]
    (centre,) = truths_at(found["problem"], found["mu"], (0.5, 0.5), [dome_shape])
    assert abs(dome.outputs["centre"] - centre) <= dome.output_bounds()["centre"] < 1e-3


def test_basket_against_quadrature_and_without_fenicsx(shared_folder, monkeypatch, capsys):
    monkeypatch.chdir(shared_folder)
    example = runpy.run_path(str(EXAMPLES / "basket.py"))
    printed, page = capsys.readouterr().out, (ROOT / "docs/method.md").read_text()
    assert all(line.partition("reduction")[0] in page for line in printed.splitlines())
    reduced, box, payoffs = example["reduced"], example["box"], list(example["payoffs"].values())

    for point in [*box.corners()[[0, 3]], *box.sample(2, seed=1)]:
        mu = box.point(point)
        exact = [example["by_quadrature"](payoff, **mu) for payoff in payoffs]
        prices = reduced.solve(mu, initial=payoffs).outputs["price"]
        assert prices == pytest.approx(exact, abs=1e-4 * 100)

    truths = truths_at(example["problem"], example["mu"], example["SPOTS"], payoffs)
    assert (np.abs(truths - example["prices"]) <= example["bounds"]).all()
    assert example["bounds"].max() < 1e-2

    code = (
        "from heston_rb import method\n"
        "payoff = lambda x: (95 - (x[0] + x[1]) / 2).clip(0)\n"
        f"found = method.load_reduced('basket.hrp').solve({example['mu']}, initial=payoff)\n"
        "print([found.outputs['price'], found.output_bounds()['price']])"
    )
    if example["domain"].comm.rank == 0:
        stored = json.loads(python_without_fenicsx(code).stdout)
        assert stored == pytest.approx([example["prices"][-1], example["bounds"][-1]], rel=1e-4)


def test_the_inverse_problem_finds_its_conductivities(shared_folder, monkeypatch):
    monkeypatch.chdir(shared_folder)
    example = runpy.run_path(str(EXAMPLES / "inverse_problem.py"))
    gaps = np.abs(example["fit"].x - list(example["HIDDEN"].values()))
    assert (gaps < 3 * example["deviations"]).all()
    assert example["deviations"].max() < 0.02


def test_the_barrier_under_a_leverage_agrees_with_spectral(shared_folder, monkeypatch, capsys):
    monkeypatch.chdir(shared_folder)
    example = runpy.run_path(str(EXAMPLES / "leveraged_barrier.py"))
    printed, page = capsys.readouterr().out, (ROOT / "docs/method.md").read_text()
    assert all(line.partition("reduction")[0] in page for line in printed.splitlines())
    box, growth, payoffs = example["box"], example["growth"], list(example["payoffs"].values())
    for mu in map(box.point, [*box.corners(), *box.sample(2, seed=1)]):
        found = example["reduced"].solve(mu, payoffs)
        errors = np.abs(growth * found.outputs["value"] - example["by_spectral"](payoffs, mu))
        assert (errors <= growth * found.mesh_estimates()["value"]).all()
        assert errors.max() < 5e-5 * 100

    weights = payoffs[-1]
    calls = [example["call"](strike) for strike in example["STRIKES"]]
    point, problem = (0.0, example["HESTON"].v0), example["barrier_problem"](1)
    exact = growth * truths_at(problem, example["mu"], point, calls) @ weights
    assert abs(example["prices"][-1] - exact) <= example["bounds"][-1] < 1e-2
