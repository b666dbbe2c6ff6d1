"""A program written against a release keeps working, and gets the same numbers."""

import doctest
import inspect
import json
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import DATA, EQUITY, EXAMPLES, MARKET, ROOT
from surface import COMMANDS, command_surface, field_names, python_surface

import heston_rb as hr
from heston_rb import method

RELEASES = {
    commit: json.loads((DATA / f"surface-{commit}.json").read_text())
    for commit in ("3237c70", "574f358", "113fdff")
}
FIRST = RELEASES["3237c70"]
EACH_RELEASE = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in (hr, method) for name in m.__all__}
_received = runpy.run_path(ROOT / "scripts/docs/reference.py")["received_classes"]
DOCUMENTED = PUBLIC | {kind.__name__: kind for m in (hr, method) for kind in _received(m)}


@EACH_RELEASE
def test_names_and_arguments_remain(release):
    today = python_surface()
    for name, released in release["python"].items():
        assert name in today
        for argument, (place, required) in released.items():
            assert today[name][argument][0] == place, (name, argument)
            assert today[name][argument][1] <= required, (name, argument)
        assert [
            a for a, (_, required) in today[name].items() if required and a not in released
        ] == []


@EACH_RELEASE
def test_flags_and_their_choices_remain(release):
    today = command_surface()
    for command, flags in release["commands"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today[command][flag]), (command, flag)


@pytest.mark.parametrize("command", COMMANDS)
def test_output_fields_remain(cli, monkeypatch, command):
    monkeypatch.chdir(ROOT)
    today = field_names(cli(*COMMANDS[command].split()).json)
    for release in RELEASES.values():
        released = release["outputs"][command]
        assert [name for name in today if name in released] == released


def test_the_example_book_keeps_its_columns_and_prices(cli):
    """Those of `spectral` have been mended since, within their estimates."""
    rows = cli("price", EXAMPLES / "book.csv", "--greeks", "--format", "json").json
    columns, numbers = (RELEASES["574f358"][part]["book"] for part in ("outputs", "numbers"))
    assert [name for name in field_names(rows) if name in columns] == columns
    for row, engine, price, estimate in zip(rows, *numbers.values(), strict=True):
        allowed = estimate if engine == "spectral" else 1e-9 * price
        assert (row["engine"], row["price"]) == (engine, pytest.approx(price, abs=allowed))


def assert_as_released(found, released):
    """Estimates and indicators contain the residual, which keeps only its leading digits."""
    for field, values in released.items():
        share = 1e-2 if field.startswith("error") else 1e-9 if field == "price" else 1e-6
        np.testing.assert_allclose(found(field)[: len(values)], values, rtol=share, err_msg=field)


def test_stored_models_give_their_released_numbers(cli, stored_model):
    rows = cli(
        "price", DATA / "europeans.csv", "--engine", "rb", "--greeks", "--format", "json"
    ).json
    assert_as_released(lambda field: [row[field] for row in rows], FIRST["numbers"]["europeans"])
    result = stored_model.price(
        EQUITY,
        type=["call", "call", "put", "call"],
        strike=[100, 101, 100, 100],
        maturity=0.75,
        upper=[np.inf, 130, np.inf, np.inf],
        exercise=["european", "european", "american", "american"],
        greeks=True,
        **MARKET,
    )
    assert_as_released(lambda field: getattr(result, field), FIRST["numbers"]["model-v1"])


def test_the_example_gives_its_released_fit():
    fit = hr.calibrate(EXAMPLES / "quotes.csv", engine="rb", min_delta=0)
    assert vars(fit.parameters) == pytest.approx(FIRST["numbers"]["fit"], rel=1e-6)


def test_importing_the_method_first_still_loads_mpi_ahead_of_dolfinx():
    code = "import sys, heston_rb.method; assert 'mpi4py' not in sys.modules; import dolfinx"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture(scope="module")
def example_names():
    """What the docstrings' examples take as given. docs/reference.md says so too."""
    from problems import BOX, integral, sines, transport

    with method.Truth(transport()) as truth:
        family, training = sines(truth, 1), [BOX.point(p) for p in BOX.sample(20, seed=0)]
        yield {
            "hr": hr,
            "method": method,
            "np": np,
            "params": hr.HestonParameters(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7),
            "truth": truth,
            "box": BOX,
            "family": family,
            "mu": {"diffusion": 0.5, "speed": 0.3},
            "reduced": method.reduce(
                *(truth, method.initial_pod(truth, family), training),
                tolerance=1e-5,
                stability=method.rigorous_stability(truth, BOX),
                outputs={"mean": method.Output(form=integral(truth))},
            ),
        }


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring_examples_run(name, example_names, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "docs/examples")
    monkeypatch.chdir(tmp_path)
    runner, value = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), DOCUMENTED[name]
    for test in doctest.DocTestFinder().find(value, name, inspect.getmodule(value), example_names):
        runner.run(test)
    assert runner.failures == 0
    assert runner.tries or name not in PUBLIC


def test_the_reference_has_the_classes_that_functions_return():
    page = (ROOT / "docs/reference.md").read_text()
    for name in ("InitialSpace", "StabilityConstant", "OutputBound", "AnalyticBounds", "Expansion"):
        assert f"### {name}\n" in page
