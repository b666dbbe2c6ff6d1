"""What a job of a build receives and returns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from heston_rb.method.truth.parallel import MeshGroups


class Outcome(NamedTuple):
    """`part` goes into the model file under the job's name, and `report` into its header.

    `companions` are further parts, stored beside it under their own last names.
    """

    part: Any
    report: dict[str, Any]
    companions: dict[str, Any]


@dataclass
class Context:
    """`resumed` is the state that this job last saved, if the build was interrupted."""

    ranks: MeshGroups
    say: Callable[[str], None]
    store: Callable[[dict[str, Any]], None]
    interval: float
    resumed: dict[str, Any] | None
    _saved_at: float = field(default_factory=time.monotonic)

    def checkpoint(self, state: Callable[[], dict[str, Any]]) -> None:
        """Save `state()` if the last checkpoint is old enough. Collective over the job's ranks."""
        if self.ranks.agree(time.monotonic() - self._saved_at >= self.interval):
            self.store(state())
            self._saved_at = time.monotonic()


@dataclass(frozen=True)
class Job:
    """`bytes_needed` estimates the peak memory of one group; `cost` only orders the jobs."""

    name: str
    run: Callable[[Context], Outcome]
    cost: float
    bytes_needed: float
