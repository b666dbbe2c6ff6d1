import gc
import json
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import pytest
from helpers import DATA
from hypothesis import settings
from hypothesis.internal.conjecture import providers

import heston_rb as hr
from heston_rb.cli.main import run
from heston_rb.engines import compiled
from heston_rb.pricing import prepared

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")
# Hypothesis also draws literals from whatever modules are loaded, so that a seeded test's examples
# would depend on the tests before it.
providers._get_local_constants = lambda: providers._local_constants


def pytest_report_header():
    # The package's own finder would start MPI.
    found = PathFinder.find_spec("dolfinx")
    return f"DOLFINx: {found and Path(found.origin).parent}"


def pytest_collection_finish():
    """The modules stay to the end, and would make each collection of garbage slow."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _collect_in_step():
    """PETSc objects must be destroyed at the same point on every rank."""
    yield
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        gc.collect()
        mpi.COMM_WORLD.Barrier()


@pytest.fixture(autouse=True)
def _screen_of_80(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture
def use_kernels(monkeypatch):
    """Puts another module, or None, in place of the compiled one, and forgets what that made."""

    def use(kernels):
        monkeypatch.setattr(compiled, "kernels", kernels)
        prepared._RECENT.clear()

    yield use
    prepared._RECENT.clear()


@pytest.fixture(scope="session")
def stored_model():
    """Built from data/tiny.toml, and never rebuilt: it is the sample of format version 1."""
    return hr.load_model(DATA / "model-v1.hrb")


class Outcome:
    def __init__(self, status, captured):
        self.status, self.out, self.err = status, captured.out, captured.err

    @property
    def json(self):
        return json.loads(self.out)

    def refused(self, *words):
        """Bad input: status 2, one line that names the cause, and nothing else."""
        one_line = len(self.err.splitlines()) == 1 and all(word in self.err for word in words)
        assert (self.status, self.out, one_line) == (2, "", True), self.err
        return True


@pytest.fixture
def cli(capsys):
    return lambda *arguments: Outcome(run([str(a) for a in arguments]), capsys.readouterr())
