"""Figures that are drawn without a screen and written atomically."""

from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.figure import Figure

from heston_rb.base.files import PathLike, replacing
from heston_rb.base.text import printable

_LONGEST_LABEL = 40


@contextmanager
def drawing(path: PathLike, width: float, height: float) -> Iterator[Figure]:
    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)


def as_label(text: str) -> str:
    """A user's text. matplotlib would read what lies between dollar signs as a formula."""
    return printable(" ".join(text.split()))[:_LONGEST_LABEL].replace("$", r"\$")
