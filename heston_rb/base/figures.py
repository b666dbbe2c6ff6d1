"""Figures that are drawn without a screen and written atomically."""

from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.figure import Figure

from heston_rb.base.files import PathLike, replacing


@contextmanager
def drawing(path: PathLike, width: float, height: float) -> Iterator[Figure]:
    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)
