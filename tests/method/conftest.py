import pytest
from problems import transport

from heston_rb import method


@pytest.fixture(scope="package")
def rich_truth():
    """With a source, a speed that varies in time, and weighted steps of several kinds."""
    time = method.TimeGrid.graded(0.3, 0.3, 2).weighted(0.1, 0.6)
    with method.Truth(transport(12, time, rich=True)) as opened:
        yield opened


@pytest.fixture(scope="package")
def rich_stability(rich_truth):
    """It needs more than one cell."""
    return method.rigorous_stability(rich_truth, method.Box.of(diffusion=(0.1, 1), speed=(-1, 1)))


@pytest.fixture
def shared_folder(tmp_path, rich_truth):
    """The same one on every rank."""
    return rich_truth.comm.bcast(tmp_path)
