"""The facts of `Model.info` as text: in short for `repr`, and in full for the command."""

from collections.abc import Iterator
from typing import Any

from heston_rb.base.screen import kept_together, table_lines, wrapped

_STABILITY = {
    "rigorous": "rigorous: error_bound is proved against the model's finite element solution",
    "sampled": "sampled: error_indicator uses sampled inf-sup constants, and is not a bound",
    "mixed": "rigorous for some parts and sampled for others: each price says which",
}
_NAME_WIDTH = 20


def short_lines(name: str, facts: dict[str, Any]) -> Iterator[str]:
    coverage, checked = facts["coverage"], facts["validation"]
    kinds = ["european", *(kind for kind in coverage if isinstance(coverage[kind], dict))]
    ranges = (
        kept_together(f"{term} {ends[0]:.4g} to {ends[1]:.4g}")
        for term, ends in coverage.items()
        if isinstance(ends, list)
    )
    yield wrapped(f"Model {name}: {', '.join(kinds)}", indent=2)
    yield wrapped(", ".join(ranges), indent=2)
    worst, cases = checked["worst"], checked["cases"]
    yield wrapped(f"worst error {worst:.1e} of the strike, on {cases:,} unseen Europeans", indent=2)
    yield wrapped(_STABILITY[facts["stability"]], indent=2)


def long_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield from _section(
        "Coverage (moneyness is ln(forward/strike); barrier levels are relative)", facts["coverage"]
    )
    yield from _section(
        "Validated: unseen European prices against Fourier, in units of the strike",
        facts["validation"],
    )
    yield "Stability"
    yield wrapped(_STABILITY[facts["stability"]], "  ", indent=2)
    yield "Parts"
    yield from table_lines(_parts(facts["jobs"]))
    versions = {"format_version": facts["format_version"], **facts["provenance"]}
    yield from _section("Provenance", versions)


def _section(title: str, entries: dict[str, Any]) -> Iterator[str]:
    yield wrapped(title)
    for name, value in entries.items():
        opening = f"  {name:{_NAME_WIDTH}}"
        yield wrapped(_flat(value), opening, indent=len(opening))


def _flat(value: Any, digits: int = 4) -> str:
    if isinstance(value, dict):
        given = {key: item for key, item in value.items() if item is not None}
        return "; ".join(kept_together(f"{key} ") + _flat(item) for key, item in given.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_flat, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "", True: "yes", False: "no"}[value]
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _parts(jobs: dict[str, Any]) -> dict[str, list[str]]:
    in_order = sorted(jobs, key=lambda name: (name.split("/")[0], len(name), name))
    parts = {name: jobs[name] for name in in_order if "size" in jobs[name]}
    columns = {"part": list(parts)}
    for key in ("unknowns", "steps", "snapshots", "size", "converged"):
        columns[key] = [_flat(job.get(key)) for job in parts.values()]
    columns["training_error"] = [f"{job['price_error']:.1e}" for job in parts.values()]
    owners = [f"{'barrier' if name.startswith('barrier') else name}/stability" for name in parts]
    for key in ("stability", "inf_sup"):
        columns[key] = [_flat(jobs.get(owner, {}).get(key), digits=2) for owner in owners]
    return columns
