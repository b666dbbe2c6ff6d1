"""The one extension module, which holds the hot loops of all engines but fem.

`kernels` is None where it was not built or does not load. Each engine then does the same work
with numpy and scipy, and the tests hold the two paths together.
"""

import importlib
import warnings
from typing import Any

from heston_rb.base.errors import one_line
from heston_rb.base.imports import bare_checkout

# Raised in module.c too whenever a function's arguments change, so that a stale build is not used.
_INTERFACE = 11
_CURE = (
    "Install a C compiler and Python's headers (Debian: apt-get install gcc python3-dev), then "
    "install heston-rb again: pip install -v shows the compiler's messages, and scripts/run starts "
    "afresh once .venv is deleted"
)


def _load() -> tuple[Any, str]:
    """The module, or None and the reason."""
    try:
        module = importlib.import_module(f"{__name__}._kernels")
    except ModuleNotFoundError:
        return None, "was not built when heston-rb was installed"
    except ImportError as error:
        return None, f"does not load ({one_line(error)})"
    if getattr(module, "INTERFACE", None) != _INTERFACE:
        return None, "was built from other sources than these"
    return module, ""


kernels, _unreported = _load()


def warn_of_fallback() -> None:
    """Tells the user once that numpy is doing the compiled code's work."""
    global _unreported
    reason, _unreported = _unreported, ""
    if reason:
        slower = "pricing is 4 to 12 times slower, because heston-rb's compiled extension"
        cause = bare_checkout()
        advice = f"is not in use: {cause}" if cause else f"{reason}. {_CURE}"
        warnings.warn(f"{slower} {advice}", stacklevel=2)
