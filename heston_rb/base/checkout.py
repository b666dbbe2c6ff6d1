"""Python that starts in a checkout imports the sources there, in place of an installed copy."""

from importlib.util import find_spec
from pathlib import Path


def bare_checkout() -> str | None:
    """The cause and the cure, if these sources were never installed.

    Only an install puts the top-level `forms` into the package.
    """
    if find_spec("heston_rb.forms") is not None:
        return None
    root = Path(__file__).parents[2]
    return (
        f"Python took heston_rb from the sources in {root}, and not from an installed copy. "
        "Run pip install -e . there, or start Python in another directory"
    )
