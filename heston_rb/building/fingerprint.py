"""What identifies a build's results, for checkpoints and cached models."""

import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from heston_rb.building.config import Config

# The packages whose code decides what a build computes and how it is stored.
_PACKAGES = ("base", "building", "engines", "finance", "forms", "method")


@cache
def _code() -> bytes:
    digest = hashlib.sha256()
    for package in _PACKAGES:
        spec = find_spec(f"heston_rb.{package}")
        for directory in (spec and spec.submodule_search_locations) or ():
            for path in sorted(Path(directory).rglob("*.py")):
                digest.update(path.read_bytes())
    return digest.digest()


def fingerprint(config: Config) -> str:
    """Changes with the config, and with the code that would build it."""
    return hashlib.sha256(config.model_dump_json().encode() + _code()).hexdigest()[:20]
