"""The steps of `Book.revalue` and `Book.exposure`."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from heston_rb.base.errors import CoverageError, InputError
from heston_rb.base.text import listed
from heston_rb.files.markets import Origin, load_markets
from heston_rb.files.options import ReadOptions
from heston_rb.finance.scenarios import LADDER_SPOTS, Scenarios, ladder
from heston_rb.pricing.risk.attribution import Attribution
from heston_rb.pricing.risk.checks import require_suitable, usual_vol_shocks
from heston_rb.pricing.risk.exposure import by_underlying, exposure_of
from heston_rb.pricing.risk.method import Method
from heston_rb.pricing.risk.positions import Positions
from heston_rb.pricing.risk.result import Risk
from heston_rb.pricing.risk.revaluation import Revaluation

_ON_ERROR = ("raise", "mark", "skip")


def under_scenarios(
    positions: Positions,
    scenarios: Any,
    read: ReadOptions | None,
    method: Method,
    warnings: list[str],
) -> Revaluation:
    notes: list[str] = []
    if scenarios is None:
        scenarios = ladder(LADDER_SPOTS, usual_vol_shocks(positions, warnings))
    elif isinstance(scenarios, str | os.PathLike) or hasattr(scenarios, "columns"):
        from heston_rb.files.scenarios import read_scenarios

        file = read_scenarios(scenarios, positions.underlying.values, read or ReadOptions())
        scenarios, notes = file.scenarios, file.notes
        warnings += file.warnings
    elif not isinstance(scenarios, Scenarios):
        raise InputError("scenarios must be a Scenarios, a file or a pandas DataFrame")
    require_suitable(positions, scenarios, warnings)
    return Revaluation(positions, scenarios, method, notes)


def against_fits(
    positions: Positions, origin: Origin | None, against: Any, method: Method, warnings: list[str]
) -> Attribution:
    fits = load_markets(against)
    if origin is None:
        raise InputError("--against needs today's fits too: give them by --market")
    if any(fit.parameters is None for fit in fits):
        raise InputError("against needs whole fits, with their parameters")
    return Attribution.of(positions, origin, fits, method, warnings)


def require_on_error(errors: str) -> None:
    if errors not in _ON_ERROR:
        raise InputError(
            f"errors = {errors!r} is invalid: it must be one of {', '.join(_ON_ERROR)}"
        )


def raise_for(positions: Positions, failures: dict[int, str]) -> None:
    for row in sorted(positions.faults) or sorted(failures):
        kind = InputError if row in positions.faults else CoverageError
        raise kind(f"{positions.title(row)}: {failures[row]}")


def skipped(positions: Positions, failures: dict[int, str]) -> list[str]:
    """The warning about rows that the totals leave out."""
    if not failures:
        return []
    rows = sorted(failures)
    return [
        f"the totals leave out {len(rows)} of {len(positions)} rows, which have no price today "
        f"({listed(row + 1 for row in rows)}); {positions.title(rows[0])}: {failures[rows[0]]}"
    ]


def run(
    source: Revaluation | Attribution,
    errors: str,
    warnings: list[str],
    progress: Callable[[int], None] | None,
    keeps_table: bool = False,
) -> Risk:
    require_on_error(errors)
    positions = source.positions
    if errors == "raise":
        raise_for(positions, dict(positions.faults))
    if errors == "skip":
        unpriced = exposure_of(positions, source.method, greeks=False).failures
        source = replace(source, positions=replace(positions, faults=unpriced))
        warnings += skipped(positions, unpriced)
    risk = Risk(
        source, [*source.notes, *warnings], progress, keeps_table, skips_faults=errors == "skip"
    )
    if errors == "raise":
        raise_for(positions, {row: text for row, text in enumerate(risk.message) if text})
    return risk


def exposure(
    positions: Positions,
    method: Method,
    errors: str,
    warnings: list[str],
    progress: Callable[[int], None] | None = None,
) -> tuple[dict[str, Any], dict[int, str]]:
    """The columns by underlying, and the messages of the rows that leave them incomplete."""
    require_on_error(errors)
    amounts, failures = exposure_of(positions, method, greeks=True, progress=progress)
    if errors == "raise":
        raise_for(positions, failures)
    if errors == "skip":
        unpriced = {row: failures.pop(row) for row in list(failures) if math.isnan(amounts[0, row])}
        amounts[:, list(unpriced)] = 0.0
        warnings += skipped(positions, unpriced)
    return by_underlying(positions, amounts), failures
