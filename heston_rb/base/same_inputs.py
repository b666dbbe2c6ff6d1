"""Ranks that share work must have the same input, or they would mix their results."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any

import numpy as np

from heston_rb.base.errors import InputError


def digest(value: Any) -> bytes:
    """A checksum of bytes, text, numbers and arrays, also inside records and collections."""
    checksum = hashlib.sha256()
    for part in _parts(value):
        checksum.update(part)
    return checksum.digest()


def _parts(value: Any) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping):
        value = list(value.items())
    elif isinstance(value, set | frozenset):
        value = sorted(map(digest, value))
    elif isinstance(value, np.ndarray):
        value = value.tolist() if value.dtype.hasobject else value.tobytes()
    if isinstance(value, list | tuple):
        yield f"{len(value)} items".encode()
        for item in value:
            yield from _parts(item)
    elif isinstance(value, bytes):
        yield value
    else:
        # The text of any other object may hold its address, which differs among the ranks.
        text = repr(value)
        yield (type(value).__name__ if " at 0x" in text else text).encode()


def require_same(world: Any, inputs: Mapping[str, bytes]) -> None:
    """`inputs` has a `digest` for each name, such as "the file book.csv". Every rank must call."""
    first, *others = world.allgather(list(inputs.items()))
    for rank, other in enumerate(others, 1):
        for own, theirs in zip_longest(first, other):
            if own != theirs:
                raise InputError(
                    f"ranks 0 and {rank} differ in {(own or theirs)[0]}: the ranks share one job, "
                    "so each needs the same input. Start different jobs without mpirun"
                )
