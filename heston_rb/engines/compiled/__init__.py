"""The one extension module, which holds the hot loops of rb, fourier and spectral.

`kernels` is None where it was not built or does not load. Each engine then does the same work
with numpy and scipy, and the tests hold the two paths together.
"""

import importlib
from typing import Any

# Raised in module.c too whenever a function's arguments change, so that a stale build is not used.
_INTERFACE = 2


def _load() -> Any:
    try:
        module = importlib.import_module(f"{__name__}._kernels")
    except ImportError:
        return None
    return module if getattr(module, "INTERFACE", None) == _INTERFACE else None


kernels: Any = _load()
